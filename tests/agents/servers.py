"""The servers on loopback: a scripted model, a web site, and a proxy that refuses everything."""

import json
import sys
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self

from dialects import DIALECTS, Json, Turn, framed


def strings(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from strings(inner)


@dataclass
class Request:
    """What the model was sent."""

    path: str
    headers: dict[str, str]
    body: Json

    @property
    def turns(self) -> list[Json]:
        turns: list[Json] = self.body.get("messages") or self.body["input"]
        return turns

    @property
    def text(self) -> str:
        return "\n".join(strings(self.body))


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self, status: int, content_type: str, text: str) -> None:
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.send_header("content-length", str(len(text.encode())))
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: Any) -> None:
        pass


class Server(ThreadingHTTPServer):
    def __init__(self, handler: type[Handler]) -> None:
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown()
        self.server_close()

    def handle_error(self, request: Any, client_address: Any) -> None:
        # Clients hang up as soon as they have read enough.
        if not isinstance(sys.exc_info()[1], ConnectionError):
            super().handle_error(request, client_address)


Script = Callable[[Request], Turn]
Steps = Generator[Turn, Request, None]


def in_order(steps: Callable[[Request], Steps]) -> Script:
    """A script from a generator, which yields each turn and is sent the request that follows it."""
    running: Steps | None = None

    def script(request: Request) -> Turn:
        nonlocal running
        if running:
            return running.send(request)
        running = steps(request)
        return next(running)

    return script


class Model(Server):
    """Answers each request with the turn that `script` gives, and keeps the requests."""

    def __init__(self) -> None:
        super().__init__(ModelHandler)
        self.script: Script = lambda _: Turn("Done.")
        self.requests: list[Request] = []
        self.faults: list[str] = []
        # Seconds over which the stream of a turn with calls is spread.
        self.call_time = 0.0


class ModelHandler(Handler):
    server: Model

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["content-length"])))
        request = Request(self.path.split("?")[0], dict(self.headers), body)
        self.server.requests.append(request)
        try:
            turn = self.server.script(request)
            whole, events = DIALECTS[request.path](turn, len(self.server.requests))
        except Exception:  # noqa: BLE001 (the test fails with it when it ends)
            self.server.faults.append(traceback.format_exc())
            return self.answer(400, "application/json", '{"error": {"message": "not in the script"}}')
        if not body.get("stream"):
            return self.answer(200, "application/json", json.dumps(whole))

        self.send_response(200)
        self.send_header("content-type", "text/event-stream")
        self.send_header("transfer-encoding", "chunked")
        self.end_headers()
        for frame in [*framed(events), ""]:
            time.sleep(self.server.call_time / len(events) if turn.calls else 0)
            self.wfile.write(f"{len(frame):x}\r\n{frame}\r\n".encode())


class Site(Server):
    """Serves one page at every path. It is plain text, since aider would download pandoc to read HTML."""

    def __init__(self, page: str) -> None:
        super().__init__(SiteHandler)
        self.page = page


class SiteHandler(Handler):
    server: Site

    def do_GET(self) -> None:
        self.answer(200, "text/plain; charset=utf-8", self.server.page)


class DeadEnd(Server):
    """Stands as the proxy for all but loopback, and keeps the addresses that it was asked for."""

    def __init__(self) -> None:
        super().__init__(DeadEndHandler)
        self.refused: list[str] = []

    def variables(self) -> dict[str, str]:
        names = dict.fromkeys(("http_proxy", "https_proxy", "all_proxy"), self.url)
        names["no_proxy"] = "127.0.0.1,localhost"
        return names | {name.upper(): value for name, value in names.items()}


class DeadEndHandler(Handler):
    server: DeadEnd

    def do_CONNECT(self) -> None:
        self.server.refused.append(self.path)
        self.close_connection = True
        self.answer(403, "text/plain", "These tests stay on loopback.")

    do_GET = do_POST = do_HEAD = do_CONNECT
