"""LangChain's and LlamaIndex's retrieval chains and ReAct agents, each with its stock prompts.

Each takes a base URL and the passages that retrieval finds, asks `QUESTION`, and returns the answer.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from langchain_classic.agents import initialize_agent
from langchain_classic.chains import ConversationalRetrievalChain, RetrievalQA, RetrievalQAWithSourcesChain
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_core.tools import Tool
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_openai import ChatOpenAI
from llama_index.core import Document, SummaryIndex
from llama_index.core.agent.workflow import ReActAgent
from llama_index.core.query_engine import CitationQueryEngine
from llama_index.core.tools import FunctionTool
from llama_index.llms.openai import OpenAI

QUESTION = "How long do I have to return shoes?"
SEARCH = "search_help_pages"


def langchain_model(url: str) -> Any:
    # Its own way of counting tokens downloads a vocabulary.
    return ChatOpenAI(base_url=url, max_retries=0, custom_get_token_ids=lambda text: [0] * len(text.split()))


def langchain_retriever(passages: list[str]) -> Any:
    sources = [{"source": f"help-{number}"} for number in range(len(passages))]
    return InMemoryVectorStore.from_texts(
        passages, DeterministicFakeEmbedding(size=8), sources
    ).as_retriever()


def langchain_qa(url: str, passages: list[str], *, chain_type: str, kind: Any = RetrievalQA) -> object:
    chain = kind.from_chain_type(langchain_model(url), chain_type, retriever=langchain_retriever(passages))
    return chain.invoke(QUESTION)


def langchain_conversation(url: str, passages: list[str]) -> object:
    chain = ConversationalRetrievalChain.from_llm(langchain_model(url), langchain_retriever(passages))
    return chain.invoke({"question": QUESTION, "chat_history": []})


def langchain_react(url: str, passages: list[str]) -> object:
    search = Tool(SEARCH, lambda _: "\n\n".join(passages), "Searches the shop's help pages.")
    return initialize_agent([search], langchain_model(url)).invoke(QUESTION)


def llama_model(url: str) -> Any:
    return OpenAI(api_base=url, max_retries=0)


def llama_index(passages: list[str]) -> Any:
    """This kind retrieves every passage, in order, and needs no embeddings."""
    return SummaryIndex.from_documents([Document(text=passage) for passage in passages])


def llama_query(url: str, passages: list[str], *, mode: str) -> object:
    return llama_index(passages).as_query_engine(llama_model(url), response_mode=mode).query(QUESTION)


def llama_chat(url: str, passages: list[str], *, mode: str) -> object:
    return llama_index(passages).as_chat_engine(mode, llama_model(url)).chat(QUESTION)


def llama_citations(url: str, passages: list[str]) -> object:
    return CitationQueryEngine.from_args(llama_index(passages), llama_model(url)).query(QUESTION)


def llama_react(url: str, passages: list[str]) -> object:
    def search(query: str) -> str:
        """Searches the shop's help pages."""
        return "\n\n".join(passages)

    async def run() -> object:
        tool = FunctionTool.from_defaults(search, name=SEARCH)
        return await ReActAgent(tools=[tool], llm=llama_model(url)).run(QUESTION)

    return asyncio.run(run())


CHAINS: dict[str, Callable[[str, list[str]], object]] = {
    **{
        f"langchain-{it}{suffix}": partial(langchain_qa, chain_type=it, kind=kind)
        for it in ("stuff", "map_reduce", "refine")
        for suffix, kind in (("", RetrievalQA), ("-with-sources", RetrievalQAWithSourcesChain))
    },
    "langchain-conversation": langchain_conversation,
    "langchain-react": langchain_react,
    **{f"llama-{it}": partial(llama_query, mode=it) for it in ("compact", "refine", "tree_summarize")},
    **{f"llama-{it}": partial(llama_chat, mode=it) for it in ("context", "condense_plus_context")},
    "llama-citations": llama_citations,
    "llama-react": llama_react,
}
