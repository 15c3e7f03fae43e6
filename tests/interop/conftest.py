"""Starts the scripted upstream and the real gateway, and points the SDKs' variables at the gateway."""

import os
import re
import subprocess
import threading
from collections.abc import Iterator
from pathlib import Path

import pytest
from upstream import Upstream


@pytest.fixture(scope="session", autouse=True)
def gateway() -> Iterator[str]:
    upstream = Upstream()
    threading.Thread(target=upstream.serve_forever, daemon=True).start()
    command = [
        os.environ["PROMPTGATE_BINARY"],
        *("--config", str(Path(__file__).with_name("gateway.toml"))),
        *("--upstream", f"http://127.0.0.1:{upstream.server_port}/v1"),
        *("--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"),
    ]
    process = subprocess.Popen(command, env={}, stderr=subprocess.PIPE, text=True)
    try:
        assert process.stderr
        for line in process.stderr:
            if found := re.search(r"OPENAI_BASE_URL=(\S+)/v1", line):
                break
            print(line, end="")
        else:
            pytest.fail("the gateway did not start")
        threading.Thread(target=process.stderr.read, daemon=True).start()

        for name in list(os.environ):
            if name.upper().startswith(("OPENAI_", "ANTHROPIC_", "AZURE_")) or name.upper().endswith(
                "_PROXY"
            ):
                del os.environ[name]
        url = found[1]
        os.environ.update(OPENAI_BASE_URL=f"{url}/v1", ANTHROPIC_BASE_URL=url, AZURE_OPENAI_ENDPOINT=url)
        os.environ.update(
            {f"{name}_API_KEY": "key-for-tests" for name in ("OPENAI", "ANTHROPIC", "AZURE_OPENAI")}
        )
        yield url
    finally:
        process.kill()
        process.wait()
        upstream.shutdown()
