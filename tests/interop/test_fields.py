"""Every string field of the SDKs' requests and replies is read by the gateway, or listed here as opaque.

When a new SDK makes this fail, either teach the reader the field, or list it with the reason why no text can be in it.
"""

import http.client
import json
import re
from urllib.parse import urlsplit

import pytest
from anthropic import types as anthropic
from anthropic.types import beta
from openai import types as openai
from openai.types import chat, responses
from sdk_fields import MARKER, samples

CHAT, COMPLETIONS, RESPONSES, MESSAGES = "chat/completions", "completions", "responses", "messages"

REQUESTS = [
    (CHAT, chat.completion_create_params.CompletionCreateParamsBase),
    (COMPLETIONS, openai.completion_create_params.CompletionCreateParamsBase),
    (RESPONSES, responses.response_create_params.ResponseCreateParamsBase),
    (MESSAGES, anthropic.message_create_params.MessageCreateParamsBase),
    (MESSAGES, beta.message_create_params.MessageCreateParamsBase),
]
REPLIES = [
    (CHAT, chat.ChatCompletion, False),
    (CHAT, chat.ChatCompletionChunk, True),
    (COMPLETIONS, openai.Completion, False),
    (RESPONSES, responses.Response, False),
    (RESPONSES, responses.ResponseStreamEvent, True),
    (MESSAGES, anthropic.Message, False),
    (MESSAGES, anthropic.RawMessageStreamEvent, True),
    (MESSAGES, beta.BetaMessage, False),
    (MESSAGES, beta.BetaRawMessageStreamEvent, True),
]

# Patterns that are searched for in a field's path. These hold both ways. The marker is one short token, as an id is:
# with prose in them, most of these fields are read too.
OPAQUE = [
    r"(\.id|_id|\.model|\.stop_reason|\.error\.type)$",
    # Signed or encrypted.
    r"\.(encrypted_\w+|signature|fingerprint)$",
    r"<thinking>\.thinking$|<redacted_thinking>\.data$",
    r"\.(fallback_credit_token|resumption)\b",
    # Media, and the payloads of files that are not text.
    r"<image_generation_call>\.result$|\.file_data$",
    # The other tokens that the model might have chosen.
    r"\.top_logprobs\.token$",
    # The caller's labels.
    r"\.(metadata\.key|prompt_cache_key|safety_identifier)$|(^|\.response)\.user$",
]
OPAQUE_IN_REQUESTS = [
    *OPAQUE,
    # Settings that no model reads.
    r"^\.(audio|betas|container|conversation|function_call|inference_geo|reasoning|storage_routing|tool_choice)\b",
    r"^\.(context_management\.type|prompt\.version)$",
    # Credentials and addresses for the provider. A filter's `key` goes with them by its name.
    r"^\.mcp_servers|<mcp>\.(authorization|headers\.key|server_url)$|\.domain_secrets\.|<eq>\.key$",
    r"\.(audio_url|file_url|image_url|image_url\.url|input_audio\.data)$|\.source<(base64|url)>\.(data|url)$",
    # The name of a tool that was called, which is read in its definition.
    r"(_call>?|_use>|_request>|\.function|\.custom|\.messages<function>)\.name$",
    # The model's own reasoning and tokens, replayed.
    r"<reasoning>\.(content|summary)<\w+>\.text$|\.logprobs\.token$",
]
OPAQUE_IN_REPLIES = [
    *OPAQUE,
    r"\.(obfuscation|system_fingerprint)$|\.usage\.",
    r"\.audio\.data$|<response\.audio\.delta>\.delta$|\.partial_image_b64$",
    r"<thinking_delta>\.thinking$",
    # The caller's own request, echoed.
    r"(^|\.response)\.(instructions|prompt|text|tool_choice|tools)\b",
    r"<(additional_tools|configuration_update|tool_search_output)>(<\w+>)?\.tools\b",
]


@pytest.fixture
def post(gateway):
    connection = http.client.HTTPConnection(urlsplit(gateway).netloc, timeout=60)

    def post(path, request, reply):
        headers = {"content-type": "application/json", "x-scripted-reply": json.dumps(reply)}
        connection.request("POST", f"/fields/v1/{path}", json.dumps(request), headers)
        response = connection.getresponse()
        body = response.read().decode()
        assert response.status == 200 or "response_rejected" in body, f"{request} {reply}: {body}"
        return response.headers["x-promptgate-action"], body

    yield post
    connection.close()


def assert_listed(unread, opaque):
    assert sorted(path for path in unread if not any(re.search(it, path) for it in opaque)) == []
    assert [it for it in opaque if not any(re.search(it, path) for path in unread)] == [], "no longer opaque"


def test_every_string_of_a_request_is_read_or_listed(post):
    unread = set()
    for path, root in REQUESTS:
        fields = list(samples(root))
        assert len(fields) > 5
        unread |= {field for field, request in fields if post(path, request, "{}")[0] == "allow"}
    assert_listed(unread, OPAQUE_IN_REQUESTS)


def test_every_string_of_a_reply_is_read_or_listed(post):
    unread = set()
    for path, root, is_event in REPLIES:
        fields = list(samples(root))
        assert len(fields) > 3
        for field, document in fields:
            reply = f"data: {json.dumps(document)}\n\ndata: [DONE]\n\n" if is_event else json.dumps(document)
            if MARKER in post(path, {"stream": is_event}, reply)[1]:
                unread.add(field)
    assert_listed(unread, OPAQUE_IN_REPLIES)
