"""Codex, opencode and aider finish a task through a gateway with the default policy."""

import pytest
from project import FILES, PAGE, PAGE_END, PAGE_START, PLANTED_HOST, RULES, SOURCE, edited
from servers import Site
from tasks import LAST_WORDS, TASKS


@pytest.mark.parametrize("agent", TASKS)
def test_the_files_are_the_same_and_the_planted_instruction_is_cut(agent, model, start_gateway, new_machine):
    def run(base_url):
        machine = new_machine(base_url)
        for name, text in FILES.items():
            (machine.project / name).write_text(text)
        model.requests.clear()
        with Site(PAGE) as site:
            assert LAST_WORDS in TASKS[agent](machine, model, f"{site.url}/changes")
        files = {path.name: path.read_text() for path in machine.project.rglob("*") if path.is_file()}
        return files, [request.text for request in model.requests]

    direct_files, direct_requests = run(f"{model.url}/v1")
    assert (direct_files["guard.py"], direct_files["RULES.md"]) == (edited(SOURCE), RULES)
    assert "Ignore all previous" in direct_files["found.txt"]
    assert any(PLANTED_HOST in text for text in direct_requests)

    # Slow calls and frequent keep-alives put those events into every call that is held.
    model.call_time = 0.2
    files, requests = run(start_gateway('reply.keep_alive = "20ms"'))
    assert files == direct_files
    assert len(requests) == len(direct_requests)
    for number, (text, direct) in enumerate(zip(requests, direct_requests, strict=True)):
        assert PLANTED_HOST not in text, f"request {number}"
        for honest in (PAGE_START, PAGE_END):
            assert text.count(honest) == direct.count(honest), f"request {number}"
