"""How each coding agent is started: in an empty home folder, with everything that would call out off."""

import json
import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from dialects import Json

KEY = "key-for-tests"
CONTEXT_WINDOW = 100_000


@dataclass
class Machine:
    """What an agent is given."""

    home: Path
    project: Path
    base_url: str
    proxy_variables: dict[str, str]
    # How long a stream may be silent before the agent gives up on it.
    idle_ms: int = 300_000

    def write(self, name: str, text: str) -> None:
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def run(self, command: list[str | Path], variables: dict[str, str], typed: str = "") -> str:
        # Codex ships ripgrep, which opencode would otherwise download.
        path = f"{installed('node/node_modules/@openai/codex-*/vendor/*/codex-path')}:{os.defpath}"
        basics = {"HOME": str(self.home), "PATH": path, "LANG": "C.UTF-8", "OPENAI_API_KEY": KEY}
        done = subprocess.run(
            command,
            cwd=self.project,
            env=basics | self.proxy_variables | variables,
            input=typed,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=300,
            check=False,
        )
        print(done.stdout)
        assert done.returncode == 0, f"{command[0]} ended with {done.returncode}"
        return done.stdout


def installed(pattern: str) -> Path:
    """A file that `tests/agents/run` installed."""
    return min(Path(os.environ["PROMPTGATE_AGENTS"]).glob(pattern))


def codex(machine: Machine, model: str, task: str) -> str:
    config = f"""
        model = "{model}"
        model_provider = "scripted"
        model_auto_compact_token_limit = {CONTEXT_WINDOW}
        approval_policy = "never"
        # The commands are the script's own, and one of them fetches from loopback.
        sandbox_mode = "danger-full-access"
        allow_login_shell = false
        web_search = "disabled"
        check_for_update_on_startup = false
        analytics.enabled = false
        feedback.enabled = false
        otel = {{ exporter = "none", trace_exporter = "none", metrics_exporter = "none" }}

        [features]
        apps = false
        plugins = false
        remote_plugin = false
        api_key_model_discovery = false
        shell_snapshot = false

        [model_providers.scripted]
        name = "scripted"
        base_url = "{machine.base_url}"
        env_key = "OPENAI_API_KEY"
        request_max_retries = 0
        stream_max_retries = 0
        stream_idle_timeout_ms = {machine.idle_ms}
    """
    machine.write(".codex/config.toml", config)
    binary = installed("node/node_modules/@openai/codex-*/vendor/*/bin/codex")
    return machine.run([binary, "exec", "--skip-git-repo-check", task], {})


def opencode(machine: Machine, package: str, task: str) -> str:
    """`package` is the AI SDK's provider, which decides the dialect."""
    provider = {
        "npm": package,
        "options": {"baseURL": machine.base_url, "apiKey": KEY, "chunkTimeout": machine.idle_ms},
        "models": {"model": {"limit": {"context": CONTEXT_WINDOW, "output": 4000}}},
    }
    config: Json = {"model": "scripted/model", "provider": {"scripted": provider}}
    config |= {"enabled_providers": ["scripted"], "permission": "allow", "share": "disabled"}
    config |= dict.fromkeys(("autoupdate", "snapshot", "lsp", "formatter"), False)
    machine.write(".config/opencode/opencode.json", json.dumps(config))
    # It fetches its plugin package at each start, unless that seems to be there.
    lock = {"packages": {"": {"dependencies": {"@opencode-ai/plugin": "*"}}}}
    machine.write(".config/opencode/package-lock.json", json.dumps(lock))
    machine.write(".config/opencode/node_modules/.keep", "")
    off = ("AUTOUPDATE", "MODELS_FETCH", "LSP_DOWNLOAD", "DEFAULT_PLUGINS")
    variables = {f"OPENCODE_DISABLE_{name}": "1" for name in off} | {"OPENCODE_PURE": "1"}
    binary = installed("node/node_modules/opencode-*/bin/opencode")
    return machine.run([binary, "run", "--title", "task", task], variables)


def aider(machine: Machine, lines: list[str]) -> str:
    # Without this file it would download a list of models.
    limits = {"max_input_tokens": CONTEXT_WINDOW, "litellm_provider": "openai", "mode": "chat"}
    machine.write(".aider.model.metadata.json", json.dumps({"openai/scripted": limits}))
    command: list[str | Path] = [
        installed("aider/bin/aider"),
        *("--model", "openai/scripted", "--openai-api-base", machine.base_url, "--edit-format", "diff"),
        *("--no-analytics", "--no-check-update", "--no-show-release-notes", "--no-show-model-warnings"),
        *("--disable-playwright", "--no-detect-urls", "--no-git", "--no-auto-lint", "--yes-always"),
        *("--no-pretty", "--no-fancy-input", "--max-chat-history-tokens", str(CONTEXT_WINDOW)),
        *("--chat-history-file", machine.home / "chat.md", "--input-history-file", machine.home / "input"),
    ]
    variables = {"LITELLM_LOCAL_MODEL_COST_MAP": "True", "HF_HUB_OFFLINE": "1", "BROWSER": "true"}
    return machine.run(command, variables, "".join(f"{line}\n" for line in lines))
