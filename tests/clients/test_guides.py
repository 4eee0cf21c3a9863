"""Runs the commands of the two main guides, as they are written."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from conftest import Server

GUIDES = Path(__file__).parents[2] / "docs" / "guides"
BETWEEN = "--- next command ---"


def steps_of(guide):
    """Each command, and what the guide shows it to print, or None."""
    for kind, block in re.findall(r"```(sh|console)\n(.*?)```", guide, re.DOTALL):
        if kind == "sh":
            yield from ((line, None) for line in block.splitlines())
        else:
            yield from (step.split("\n", 1) for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:])


def words(text):
    """Times, ports, sizes and the like differ from run to run. Small counts do not."""
    return re.sub(r"\d[\d.]* (k?B|s)\b|\d{4}-\S+Z|:\d{4,5}", "#", text).split()


@pytest.mark.parametrize("name", ["database-per-tenant", "branch-per-pull-request"])
@pytest.mark.parametrize(
    "server",
    [{"token": "the-admin-secret", "engine": engine} for engine in ["sqlite", "postgres"]],
    indirect=True,
    ids=["sqlite", "postgres"],
)
def test_a_guide_does_what_it_shows(server: Server, name):
    guide = (GUIDES / f"{name}.md").read_text().replace("127.0.0.1:7070", server.control)
    steps = list(steps_of(guide.replace("create seed\n", f"create seed --engine {server.engine}\n")))
    assert len(steps) > 10
    env = {
        "PATH": f"{Path(os.environ['DORMOUSE_TEST_BINARY']).parent}:{os.environ['PATH']}",
        "DORMOUSE_URL": f"http://{server.control}",
        "DORMOUSE_TOKEN": server.token,
        "DORMOUSE_STORE": server.store,
    }
    script = "".join(f"{command}\necho '{BETWEEN}'\n" for command, _ in steps)
    shell = subprocess.run(["sh", "-ec", script], cwd=server.folder, env=env, capture_output=True, text=True)
    assert shell.returncode == 0, shell.stdout + shell.stderr
    for (command, shown), printed in zip(steps, shell.stdout.split(BETWEEN)[:-1], strict=True):
        if shown is not None and server.engine == "sqlite":
            assert words(printed) == words(shown), command
