"""Starts promptgate, LiteLLM and Portkey's gateway, each on loopback and with a clean environment."""

import json
import os
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.request import ProxyHandler, Request, build_opener

DEPLOY = Path(__file__).parents[2] / "deploy"
INSTALLED = Path(os.environ["HOSTS_FOLDER"])
ADMIN_TOKEN = "token-for-tests-only"
CLIENT_KEY = "client-key-for-tests"
MASTER_KEY = "sk-master-key-for-tests"
# LiteLLM compiles thousands of modules at its first start.
PATIENCE_SECONDS = 600

# Portkey's gateway has no setting for the address that it listens on.
LISTEN_ON_LOOPBACK = """data:text/javascript,
import {Server} from 'node:net';
const listen = Server.prototype.listen;
Server.prototype.listen = function (port, _host, ready) { return listen.call(this, port, '127.0.0.1', ready); };
"""

T = TypeVar("T")


def eventually(what: str, probe: Callable[[], T | None], seconds: float = 60) -> T:
    deadline = time.monotonic() + seconds
    while not (value := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextmanager
def serving(command: list[str], port: int, folder: Path, variables: dict[str, str]) -> Iterator[str]:
    log = folder / "output.log"
    with log.open("wb") as output:
        environment = {"HOME": str(folder), "PATH": os.defpath, **variables}
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )

    def is_listening() -> bool:
        assert process.poll() is None, log.read_text()
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    try:
        eventually(f"{command[0]} to listen; see {log}", is_listening, PATIENCE_SECONDS)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.kill()
        process.wait()


@dataclass
class Gateway:
    url: str
    admin_url: str

    def events_of(self, user: str) -> list[dict[str, Any]]:
        """Waits until the dashboard's list has an event of this user."""
        request = Request(
            f"{self.admin_url}/admin/api/events", headers={"authorization": f"Bearer {ADMIN_TOKEN}"}
        )

        def listed() -> list[dict[str, Any]]:
            with build_opener(ProxyHandler({})).open(request) as response:
                return [event for event in json.load(response)["events"] if event["user"] == user]

        return eventually(f"an event of {user}", listed)


@contextmanager
def promptgate(folder: Path, upstream: str, port: int) -> Iterator[Gateway]:
    admin_port = free_port()
    command = [
        *(os.environ["PROMPTGATE_BINARY"], "--config", str(Path(__file__).with_name("gateway.toml"))),
        *(
            "--upstream",
            upstream,
            "--listen",
            f"127.0.0.1:{port}",
            "--admin-listen",
            f"127.0.0.1:{admin_port}",
        ),
    ]
    variables = {
        "PROMPTGATE_ADMIN_TOKEN": ADMIN_TOKEN,
        "PROMPTGATE_SECRET": "a-secret-for-tests",
        "CLIENT_KEYS": CLIENT_KEY,
        "LITELLM_KEY": MASTER_KEY,
        "AUDIT_URL": f"sqlite:{folder / 'events.db'}",
    }
    with serving(command, admin_port, folder, variables) as admin_url:
        yield Gateway(f"http://127.0.0.1:{port}", admin_url)


@contextmanager
def litellm(folder: Path, config: Path, upstream: str, guard: str) -> Iterator[str]:
    port = free_port()
    # Telemetry is off until it is given a destination. These keep it from fetching lists at start-up.
    lists = [
        "MODEL_COST_MAP",
        "ANTHROPIC_BETA_HEADERS",
        "AUTOROUTER_PRESETS",
        "BLOG_POSTS",
        "POLICY_TEMPLATES",
    ]
    variables = {f"LITELLM_LOCAL_{name}": "True" for name in lists} | {
        "HF_HUB_OFFLINE": "1",
        "LITELLM_MASTER_KEY": MASTER_KEY,
        "PROVIDER_BASE_URL": upstream,
        "PROVIDER_API_KEY": "provider-key-for-tests",
        "PROMPTGATE_URL": guard,
        "PROMPTGATE_KEY": CLIENT_KEY,
    }
    command = [str(INSTALLED / "venv/bin/litellm"), "--config", str(config), "--host", "127.0.0.1"]
    with serving([*command, "--port", str(port)], port, folder, variables) as url:
        yield url


@contextmanager
def portkey(folder: Path) -> Iterator[str]:
    port, script = free_port(), INSTALLED / "node/node_modules/@portkey-ai/gateway/build/start-server.js"
    command = [shutil.which("node") or "node", "--import", LISTEN_ON_LOOPBACK, str(script), "--headless"]
    with serving([*command, f"--port={port}"], port, folder, {"TRUSTED_CUSTOM_HOSTS": "127.0.0.1"}) as url:
        yield url


def portkey_headers(upstream: str, guard: str) -> dict[str, str]:
    config = (DEPLOY / "portkey/config.json").read_text()
    config = config.replace("http://127.0.0.1:8484", guard).replace("PROMPTGATE_KEY", CLIENT_KEY)
    return {
        "x-portkey-provider": "openai",
        "x-portkey-config": json.dumps({**json.loads(config), "custom_host": upstream}),
    }
