"""One scripted upstream behind each way of putting promptgate and a host together."""

import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

import openai
import programs
import pytest
import yaml
from programs import CLIENT_KEY, DEPLOY, MASTER_KEY, Gateway
from upstream import Upstream

LITELLM_CONFIG = DEPLOY / "litellm/config.yaml"


@dataclass
class Setup:
    """What an app connects to, and the promptgate that guards it."""

    client: openai.OpenAI
    gateway: Gateway
    refusal_status: int


def connect(url: str, key: str, headers: dict[str, str] | None = None) -> openai.OpenAI:
    direct = openai.DefaultHttpxClient(trust_env=False)
    return openai.OpenAI(
        base_url=f"{url}/v1", api_key=key, default_headers=headers, max_retries=0, http_client=direct
    )


@pytest.fixture(scope="session")
def provider() -> Iterator[Upstream]:
    with Upstream() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def upstream(provider: Upstream) -> Upstream:
    provider.reset()
    return provider


@pytest.fixture
def user() -> str:
    return f"user-{uuid.uuid4().hex[:8]}"


@pytest.fixture(scope="session")
def guard_port() -> int:
    return programs.free_port()


@pytest.fixture
def guard(tmp_path_factory: pytest.TempPathFactory, guard_port: int) -> Iterator[Gateway]:
    """Runs only for the tests that ask for it. Its own upstream is a closed port."""
    nowhere = f"http://127.0.0.1:{programs.free_port()}/v1"
    with programs.promptgate(tmp_path_factory.mktemp("guard"), nowhere, guard_port) as gateway:
        yield gateway


@pytest.fixture(scope="session")
def litellm_client(
    tmp_path_factory: pytest.TempPathFactory, provider: Upstream, guard_port: int
) -> Iterator[openai.OpenAI]:
    guard_url = f"http://127.0.0.1:{guard_port}"
    with programs.litellm(tmp_path_factory.mktemp("litellm"), LITELLM_CONFIG, provider.url, guard_url) as url:
        yield connect(url, MASTER_KEY)


@pytest.fixture(scope="session")
def portkey_client(
    tmp_path_factory: pytest.TempPathFactory, provider: Upstream, guard_port: int
) -> Iterator[openai.OpenAI]:
    headers = programs.portkey_headers(provider.url, f"http://127.0.0.1:{guard_port}")
    with programs.portkey(tmp_path_factory.mktemp("portkey")) as url:
        yield connect(url, "provider-key-for-tests", headers)


@pytest.fixture
def litellm(litellm_client: openai.OpenAI, guard: Gateway) -> Setup:
    return Setup(litellm_client, guard, 400)


@pytest.fixture
def portkey(portkey_client: openai.OpenAI, guard: Gateway) -> Setup:
    return Setup(portkey_client, guard, 446)


@pytest.fixture(scope="session")
def chained(tmp_path_factory: pytest.TempPathFactory, provider: Upstream) -> Iterator[Setup]:
    """promptgate as the proxy in front of a LiteLLM that has no guardrail."""
    folder = tmp_path_factory.mktemp("plain-litellm")
    config = yaml.safe_load(LITELLM_CONFIG.read_text())
    del config["guardrails"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    with (
        programs.litellm(folder, folder / "config.yaml", provider.url, "") as url,
        programs.promptgate(tmp_path_factory.mktemp("proxy"), f"{url}/v1", programs.free_port()) as gateway,
    ):
        yield Setup(connect(gateway.url, CLIENT_KEY), gateway, 400)


@pytest.fixture(params=["litellm", "portkey", "chained"])
def setup(request: pytest.FixtureRequest) -> Setup:
    chosen: Setup = request.getfixturevalue(request.param)
    return chosen
