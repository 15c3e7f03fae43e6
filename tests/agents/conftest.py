"""Starts the scripted model and the real gateway, and keeps every client on loopback."""

import os
import re
import subprocess
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest
from launch import KEY, Machine
from servers import DeadEnd, Model


@pytest.fixture(autouse=True)
def dead_end(monkeypatch: pytest.MonkeyPatch) -> Iterator[DeadEnd]:
    """Fails any test in which a client tried to reach another host."""
    with DeadEnd() as proxy:
        for name, value in (proxy.variables() | {"OPENAI_API_KEY": KEY}).items():
            monkeypatch.setenv(name, value)
        yield proxy
    assert not proxy.refused


@pytest.fixture
def model() -> Iterator[Model]:
    with Model() as server:
        yield server
    assert not server.faults, "\n".join(server.faults)


@pytest.fixture
def start_gateway(model: Model, tmp_path: Path) -> Iterator[Callable[[str], str]]:
    """Takes a config, and gives the base URL of a gateway in front of the model."""
    processes: list[subprocess.Popen[str]] = []

    def start(config: str) -> str:
        (tmp_path / "gateway.toml").write_text(config)
        command = [
            os.environ["PROMPTGATE_BINARY"],
            *("--config", "gateway.toml", "--upstream", f"{model.url}/v1"),
            *("--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"),
        ]
        process = subprocess.Popen(
            command, cwd=tmp_path, env={}, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )
        processes.append(process)
        log = process.stdout
        assert log
        for line in log:
            if found := re.search(r"OPENAI_BASE_URL=(\S+/v1)", line):
                threading.Thread(target=lambda: [print(it, end="") for it in log], daemon=True).start()
                return found[1]
            print(line, end="")
        raise AssertionError("the gateway did not start")

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def new_machine(tmp_path_factory: pytest.TempPathFactory, dead_end: DeadEnd) -> Callable[[str], Machine]:
    """Takes a base URL, and gives an agent's empty home and project folders."""

    def new(base_url: str) -> Machine:
        home, project = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("project")
        return Machine(home, project, base_url, dead_end.variables())

    return new
