"""A provider whose next answer the test chooses."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Json = dict[str, Any]
FINE = "Fine, thank you."


class Upstream(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.reset()

    def reset(self) -> None:
        self.received: list[Json] = []
        self.message: Json = {"content": FINE}

    def will_call(self, name: str, arguments: Json) -> None:
        function = {"name": name, "arguments": json.dumps(arguments)}
        self.message = {
            "content": None,
            "tool_calls": [{"id": "call_9", "type": "function", "function": function}],
        }


class Handler(BaseHTTPRequestHandler):
    server: Upstream

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["content-length"])))
        self.server.received.append(request)
        message = {"role": "assistant", **self.server.message}
        ending = {"index": 0, "finish_reason": "tool_calls" if "tool_calls" in message else "stop"}
        head = {"id": "c1", "created": 1, "model": request["model"]}
        if self.path.endswith("/responses"):
            part = {"type": "output_text", "text": message["content"], "annotations": []}
            item = {
                "id": "m1",
                "type": "message",
                "role": "assistant",
                "status": "completed",
                "content": [part],
            }
            body = {**head, "object": "response", "created_at": 1, "status": "completed", "output": [item]}
            self.answer("application/json", json.dumps(body))
        elif request.get("stream"):
            choices = [{"index": 0, "delta": delta} for delta in deltas(message)] + [{**ending, "delta": {}}]
            events = [
                json.dumps({**head, "object": "chat.completion.chunk", "choices": [it]}) for it in choices
            ]
            self.answer("text/event-stream", "".join(f"data: {event}\n\n" for event in [*events, "[DONE]"]))
        else:
            usage = {"prompt_tokens": 11, "completion_tokens": 7, "total_tokens": 18}
            body = {
                **head,
                "object": "chat.completion",
                "choices": [{**ending, "message": message}],
                "usage": usage,
            }
            self.answer("application/json", json.dumps(body))

    def answer(self, content_type: str, body: str) -> None:
        self.send_response(200)
        self.send_header("content-type", content_type)
        self.send_header("content-length", str(len(body.encode())))
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, format: str, *args: object) -> None:
        pass


def deltas(message: Json) -> list[Json]:
    text = message["content"] or ""
    pieces: list[Json] = [{"content": text[at : at + 3]} for at in range(0, len(text), 3)]
    calls = [{"tool_calls": [{"index": 0, **call}]} for call in message.get("tool_calls", [])]
    return [{"role": "assistant", "content": ""}, *pieces, *calls]
