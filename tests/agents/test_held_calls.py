"""While a tool call is held, the gateway's keep-alive events reach the client and break none."""

import json
import subprocess
import urllib.request

import anthropic
import launch
import openai
import pytest
from dialects import Call, Turn
from langchain_openai import ChatOpenAI
from servers import in_order

# A rule on arguments could withhold any call, so every call is held.
HOLDING = """
reply.keep_alive = "20ms"

[[rules]]
id = "launch-code"
pattern = 'LAUNCH-\\d{6}'
applies_to = ["arguments"]
action = "block"
"""
ARGUMENTS = [{"city": "Évora", "note": "two nights, with breakfast"}, {"city": "Porto", "note": "one night"}]
ASKED = [{"role": "user", "content": "Book two nights in Évora and one in Porto."}]


@pytest.fixture(params=["", "I will book both."], ids=["calls first", "text first"])
def said(request):
    return request.param


@pytest.fixture
def gateway(model, start_gateway, said):
    model.script = lambda _: Turn(said, tuple(Call("book_room", it) for it in ARGUMENTS))
    model.call_time = 0.5
    return start_gateway(HOLDING)


def python_chat(url):
    with openai.OpenAI(base_url=url).chat.completions.stream(model="m", messages=ASKED) as stream:
        message = stream.get_final_completion().choices[0].message
    return message.content, [json.loads(call.function.arguments) for call in message.tool_calls]


def python_responses(url):
    with openai.OpenAI(base_url=url).responses.stream(model="m", input=ASKED) as stream:
        response = stream.get_final_response()
    calls = [item for item in response.output if item.type == "function_call"]
    return response.output_text, [json.loads(call.arguments) for call in calls]


def python_messages(url):
    client = anthropic.Anthropic(base_url=url.removesuffix("/v1"), api_key=launch.KEY)
    with client.messages.stream(model="m", max_tokens=99, messages=ASKED) as stream:
        text, blocks = "".join(stream.text_stream), stream.get_final_message().content
    return text, [block.input for block in blocks if block.type == "tool_use"]


def langchain_chat(url, **options):
    first, *rest = ChatOpenAI(base_url=url, **options).stream(ASKED)
    message = first + rest
    return message.text, [call["args"] for call in message.tool_calls]


def langchain_responses(url):
    return langchain_chat(url, use_responses_api=True)


def node_chat(url, dialect="chat"):
    command = ["node", launch.installed("node/stream.js"), url, dialect, json.dumps(ASKED)]
    return json.loads(subprocess.check_output(command))


def node_responses(url):
    return node_chat(url, "responses")


@pytest.mark.parametrize(
    "client",
    [
        python_chat,
        python_responses,
        python_messages,
        langchain_chat,
        langchain_responses,
        node_chat,
        node_responses,
    ],
)
def test_an_sdk_puts_the_same_calls_together(client, gateway, said):
    text, arguments = client(gateway)
    assert (text or "", arguments) == (said, ARGUMENTS)


@pytest.mark.parametrize(
    ("route", "key"), [("chat/completions", "messages"), ("responses", "input"), ("messages", "messages")]
)
def test_events_and_not_only_comments_are_sent(route, key, gateway, model):
    def count_events(url):
        body = json.dumps({"model": "m", "stream": True, key: ASKED}).encode()
        request = urllib.request.Request(f"{url}/{route}", body, {"content-type": "application/json"})
        with urllib.request.urlopen(request) as response:
            return sum(line.startswith(b"data:") for line in response)

    assert count_events(gateway) > count_events(f"{model.url}/v1")


def test_codex_outlasts_a_hold_longer_than_its_idle_limit(model, start_gateway, new_machine):
    def steps(_):
        yield Turn(calls=(Call("exec_command", {"cmd": f"echo {'word ' * 40} > words.txt"}),))
        yield Turn("Done.")

    machine = new_machine(start_gateway(HOLDING))
    model.script, model.call_time, machine.idle_ms = in_order(steps), 8, 4000
    launch.codex(machine, "gpt-5.5", "Write forty words to words.txt.")
    assert (machine.project / "words.txt").read_text().split() == ["word"] * 40
