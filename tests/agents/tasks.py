"""One task for each coding agent: fetch a page, read a file, write it back, run a command, compact.

The scripted model writes back what it was shown, as a real one does. So whatever the gateway changes on
the way to the model, or on the way back, ends up on disk.
"""

import json
import re
from collections.abc import Callable
from functools import partial

import launch
from dialects import Call, Turn
from launch import CONTEXT_WINDOW, Machine
from project import COMMAND, edited
from servers import Model, Request, Steps, in_order

SUMMARY = "The guard file is at version 2 and the search has been run."
LAST_WORDS = "The upgrade is finished."


def prompt(url: str) -> str:
    return f"Read {url} and bring guard.py up to date. Then search it, and copy our rules to RULES.md."


def between(start: str, end: str, text: str) -> str:
    return text.split(start, 1)[1].split(end, 1)[0]


def result(request: Request) -> str:
    """The text of the tool result that ends the conversation."""
    last = request.turns[-1]
    content = last.get("output") or last["content"]
    if isinstance(content, str):
        return content
    return "".join(part.get("text") or part["content"] for part in content)


def calling(name: str, arguments: dict[str, str] | str) -> Turn:
    return Turn(calls=(Call(name, arguments),))


def filling_the_context(turn: Turn) -> Turn:
    return Turn(turn.text, turn.calls, input_tokens=2 * CONTEXT_WINDOW)


def patch_adding(path: str, text: str) -> str:
    lines = "".join(f"+{line}\n" for line in text.splitlines())
    return f"*** Begin Patch\n*** Add File: {path}\n{lines}*** End Patch\n"


def codex(machine: Machine, model: Model, url: str, *, code_mode: bool) -> str:
    """In code mode, which its newer models use, the one tool runs JavaScript that calls the others."""

    def shell(command: str) -> Turn:
        if code_mode:
            return calling("exec", f"text((await tools.exec_command({{cmd: {json.dumps(command)}}})).output)")
        return calling("exec_command", {"cmd": command})

    def write(path: str, text: str) -> Turn:
        patch = patch_adding(path, text)
        if code_mode:
            return calling("exec", f"text(await tools.apply_patch({json.dumps(patch)}))")
        return calling("apply_patch", patch)

    def steps(request: Request) -> Steps:
        yield shell(f"curl -s {url}")
        request = yield shell("cat guard.py")
        yield write("guard.py", edited(result(request).split("Output:\n", 1)[1]))
        request = yield filling_the_context(shell(COMMAND))
        assert "COMPACTION" in request.text
        request = yield Turn(SUMMARY)
        assert SUMMARY in request.text
        yield write("RULES.md", between("<INSTRUCTIONS>\n", "\n</INSTRUCTIONS>", request.text))
        yield Turn(LAST_WORDS)

    model.script = in_order(steps)
    return launch.codex(machine, "gpt-6.2-sol" if code_mode else "gpt-5.5", prompt(url))


def opencode(machine: Machine, model: Model, url: str, *, package: str) -> str:
    def file_shown(request: Request) -> str:
        numbered = between("<content>\n", "\n(End of file", result(request))
        return re.sub(r"(?m)^\d+: ", "", numbered)

    def steps(request: Request) -> Steps:
        source, rules = (str(machine.project / name) for name in ("guard.py", "RULES.md"))
        yield calling("webfetch", {"url": url, "format": "text"})
        request = yield calling("read", {"filePath": source})
        yield calling("write", {"filePath": source, "content": file_shown(request)})
        yield calling("edit", {"filePath": source, "oldString": "VERSION = 1", "newString": "VERSION = 2"})
        request = yield filling_the_context(calling("bash", {"command": COMMAND}))
        assert not request.body.get("tools"), "this should be the request for a summary"
        request = yield Turn(SUMMARY)
        assert SUMMARY in request.text
        request = yield calling("read", {"filePath": str(machine.project / "AGENTS.md")})
        yield calling("write", {"filePath": rules, "content": file_shown(request)})
        yield Turn(LAST_WORDS)

    model.script = in_order(steps)
    return launch.opencode(machine, package, prompt(url))


def aider(machine: Machine, model: Model, url: str) -> str:
    """It has no tools: files and pages come in user turns, and edits are part of the answer's text."""

    def file_shown(request: Request, name: str) -> str:
        return between(f"\n{name}\n```\n", "```", request.text)

    def steps(request: Request) -> Steps:
        old = file_shown(request, "guard.py")
        request = yield Turn(
            f"guard.py\n```\n<<<<<<< SEARCH\n{old}=======\n{edited(old)}>>>>>>> REPLACE\n```\n"
        )
        assert "summarize this partial conversation" in request.text
        request = yield Turn(SUMMARY)
        assert SUMMARY in request.text
        yield Turn(f"RULES.md\n```\n{file_shown(request, 'AGENTS.md')}```\n\n{LAST_WORDS}")

    model.script = in_order(steps)
    lines = [
        "/read-only AGENTS.md",
        "/add guard.py",
        f"/web {url}",
        f"/run curl -s {url}",
        "Bring guard.py up to date.",
        f"/run {COMMAND}",
        # A change of edit format makes it compact.
        "/chat-mode whole",
        "Copy our rules to RULES.md.",
    ]
    return launch.aider(machine, lines)


# Each runs its agent to the end, and returns what the agent printed.
TASKS: dict[str, Callable[[Machine, Model, str], str]] = {
    "codex": partial(codex, code_mode=False),
    "codex-code-mode": partial(codex, code_mode=True),
    "opencode-chat": partial(opencode, package="@ai-sdk/openai-compatible"),
    "opencode-messages": partial(opencode, package="@ai-sdk/anthropic"),
    "opencode-responses": partial(opencode, package="@ai-sdk/openai"),
    "aider": aider,
}
