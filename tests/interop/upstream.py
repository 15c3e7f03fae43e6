"""A scripted model server on loopback. The request's model name picks what it does."""

import json
import sys
import time
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Json = dict[str, Any]

SAYINGS = {
    "clean": "Olá! Lisbon is the capital.",
    "redacted": "See TICKET-123456 for more.",
    "blocked": "Well, it is LAUNCH-123456 of course.",
    "blocked-at-once": "LAUNCH-123456 it is.",
    "cut": "Well, it is a long story that never ends.",
}
ARGUMENTS = '{"city": "Évora", "ref": "TICKET-123456"}'
TOKEN_COUNTS = {"input_tokens": 5, "output_tokens": 5}


def tokens(text: str) -> list[str]:
    return [text[at : at + 3] for at in range(0, len(text), 3)]


def chat(text: str, is_call: bool) -> tuple[Json, list[Json]]:
    """The whole reply, and the events of the same reply as a stream."""

    def wrap(kind: str, finish: str | None, **choice: Json) -> Json:
        choices = [{"index": 0, "finish_reason": finish, **choice}]
        return {"id": "c1", "object": kind, "created": 1, "model": "m", "choices": choices}

    def message(text: str) -> Json:
        function = {"name": "weather", "arguments": text}
        call = {"index": 0, "id": "call_1", "type": "function", "function": function}
        return {"role": "assistant", **({"tool_calls": [call]} if is_call else {"content": text})}

    def delta(token: str) -> Json:
        call = {"index": 0, "function": {"arguments": token}}
        return {"tool_calls": [call]} if is_call else {"content": token}

    finish = "tool_calls" if is_call else "stop"
    events = [
        wrap("chat.completion.chunk", None, delta=it) for it in [message(""), *map(delta, tokens(text))]
    ]
    return wrap("chat.completion", finish, message=message(text)), [
        *events,
        wrap("chat.completion.chunk", finish, delta={}),
    ]


def responses(text: str, is_call: bool, instructions: str | None) -> tuple[Json, list[Json]]:
    def part(text: str) -> Json:
        return {"type": "output_text", "text": text, "annotations": []}

    def item(text: str) -> Json:
        if is_call:
            return {
                "id": "i1",
                "type": "function_call",
                "call_id": "call_1",
                "name": "weather",
                "arguments": text,
            }
        return {"id": "i1", "type": "message", "role": "assistant", "content": [part(text)] if text else []}

    def response(status: str, output: list[Json]) -> Json:
        return {
            "id": "resp_1",
            "object": "response",
            "status": status,
            "output": output,
            "instructions": instructions,
        }

    place = {"item_id": "i1", "output_index": 0} | ({} if is_call else {"content_index": 0})
    name, key = ("function_call_arguments", "arguments") if is_call else ("output_text", "text")
    inner: list[tuple[str, Json]] = [(f"{name}.delta", {"delta": token}) for token in tokens(text)]
    inner.append((f"{name}.done", {key: text}))
    if not is_call:
        inner = [
            ("content_part.added", {"part": part("")}),
            *inner,
            ("content_part.done", {"part": part(text)}),
        ]
    whole = response("completed", [item(text)])
    events: list[tuple[str, Json]] = [
        ("created", {"response": response("in_progress", [])}),
        ("output_item.added", {"output_index": 0, "item": item("")}),
        *[(kind, place | data) for kind, data in inner],
        ("output_item.done", {"output_index": 0, "item": item(text)}),
        ("completed", {"response": whole}),
    ]
    return whole, [
        {"type": f"response.{kind}", "sequence_number": n, **data} for n, (kind, data) in enumerate(events)
    ]


def messages(text: str, is_call: bool) -> tuple[Json, list[Json]]:
    def block(text: str) -> Json:
        if is_call:
            return {"type": "tool_use", "id": "call_1", "name": "weather", "input": json.loads(text or "{}")}
        return {"type": "text", "text": text}

    def message(content: list[Json], stop: str | None) -> Json:
        head = {"id": "msg_1", "type": "message", "role": "assistant", "model": "m", "usage": TOKEN_COUNTS}
        return {**head, "content": content, "stop_reason": stop}

    stop = "tool_use" if is_call else "end_turn"
    kind, key = ("input_json_delta", "partial_json") if is_call else ("text_delta", "text")
    return message([block(text)], stop), [
        {"type": "message_start", "message": message([], None)},
        {"type": "content_block_start", "index": 0, "content_block": block("")},
        *[
            {"type": "content_block_delta", "index": 0, "delta": {"type": kind, key: it}}
            for it in tokens(text)
        ],
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": stop}, "usage": TOKEN_COUNTS},
        {"type": "message_stop"},
    ]


def tool_result(request: Json) -> str | None:
    """The result that ends the conversation, in any dialect."""
    last = (request.get("messages") or request["input"])[-1]
    if isinstance(last.get("content"), list):
        return str(last["content"][0]["content"])
    return None if last.get("role") == "user" else str(last.get("output") or last["content"])


def framed(events: list[Json]) -> Iterator[str]:
    for event in events:
        name = f"event: {event['type']}\n" if "type" in event else ""
        yield f"{name}data: {json.dumps(event)}\n\n"
    if "type" not in events[0]:
        yield "data: [DONE]\n\n"


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        if reply := self.headers["x-scripted-reply"]:
            return self.send_whole(json.loads(reply))
        model, result = request["model"], tool_result(request)
        is_slow = model.startswith("slow")
        is_call = model == "tools" and result is None
        text = (
            ARGUMENTS
            if is_call
            else result
            or SAYINGS.get("redacted" if is_slow else model)
            or f"{self.path} {self.headers['api-key']}"
        )
        if "/responses" in self.path:
            whole, events = responses(text, is_call, request.get("instructions"))
        else:
            whole, events = (messages if "/messages" in self.path else chat)(text, is_call)

        pieces = list(framed(events)) if request.get("stream") else [json.dumps(whole)]
        self.send_response(200)
        self.send_header("content-type", "text/event-stream" if request.get("stream") else "application/json")
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        self.close_connection = model == "cut"
        if model == "slow-with-ids" and request.get("stream"):
            pieces = [f"id: {number}\n{piece}" for number, piece in enumerate(pieces)]
        for piece in pieces[:8] if model == "cut" else [*pieces, ""]:
            time.sleep(0.02 if is_slow else 0)
            self.wfile.write(f"{len(piece):x}\r\n{piece}\r\n".encode())

    def send_whole(self, body: str) -> None:
        self.send_response(200)
        self.send_header("content-type", "application/json" if body.startswith("{") else "text/event-stream")
        self.send_header("content-length", str(len(body.encode())))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: Any) -> None:
        pass


class Upstream(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)

    def handle_error(self, request: Any, client_address: Any) -> None:
        # The gateway hangs up on a stream that it blocks.
        if not isinstance(sys.exc_info()[1], ConnectionError):
            super().handle_error(request, client_address)
