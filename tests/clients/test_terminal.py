"""The command line, with a person at a terminal."""

import os
import subprocess

import pexpect
import pytest
from conftest import Server


def at_terminal(server: Server, *arguments: str) -> pexpect.spawn:
    arguments = ("--url", f"http://{server.control}", *arguments)
    env = {"TERM": "xterm"}
    return pexpect.spawn(os.environ["DORMOUSE_TEST_BINARY"], list(arguments), env=env, encoding="utf-8")


def exit_code(child: pexpect.spawn) -> int:
    child.expect(pexpect.EOF)
    return child.wait()


@pytest.mark.parametrize("server", [{"engine": "sqlite"}, {"engine": "postgres"}], indirect=True)
def test_the_prompt_outlives_errors_and_rolls_back_what_is_left_open(server: Server) -> None:
    shell = at_terminal(server, "sql", "shop")
    shell.expect_exact("shop/main> ")

    def enter(line: str, *answers: str) -> None:
        shell.sendline(line)
        # Past the echo, which may draw the prompt again.
        shell.expect_exact("\n")
        for answer in answers:
            shell.expect_exact(answer)

    enter("CREATE TABLE t (v text);", "shop/main> ")
    enter("INSERT INTO t VALUES ('a;", "...> ")
    enter("b');", "shop/main> ")
    enter("SELECT nope FROM t;", "error: ", "nope", "shop/main> ")
    enter("DROP TABLE t", "...> ")
    shell.sendintr()
    shell.expect_exact("shop/main> ")
    enter("SELECT upper(v) AS v FROM t;", r"A;\nB", "shop/main> ")
    enter(".tables", "table", "shop/main> ")
    enter(".schema", "CREATE TABLE", "v text", "shop/main> ")
    enter(".dump;", "CREATE TABLE", "a;", "shop/main> ")
    enter(".schema t", "error: the commands are", "shop/main> ")
    enter("BEGIN; DELETE FROM t;", "shop/main*> ")
    shell.sendeof()
    shell.expect_exact("rolled back")
    assert exit_code(shell) == 0

    server.until_cold()
    count = at_terminal(server, "sql", "shop", "SELECT count(*) + 41 AS n FROM t")
    count.expect_exact("42")
    assert exit_code(count) == 0


@pytest.mark.parametrize("command", [["delete", "shop"], ["branch", "delete", "shop/pr-7"]])
def test_a_delete_asks_first(server: Server, command: list[str]) -> None:
    server.call("POST", "/v1/db/shop/branches", {"name": "pr-7"})
    for answer, code in [("", 1), ("no", 1), ("y", 0)]:
        assert server.call("GET", "/v1/db/shop/branches/pr-7")
        child = at_terminal(server, *command)
        child.expect_exact("[y/N] ")
        child.sendline(answer)
        assert exit_code(child) == code
    again = at_terminal(server, *command, "--yes")
    again.expect_exact("error: ")
    assert exit_code(again) == 1


def test_bash_completes_commands_and_flags() -> None:
    script = """
        source <("$DORMOUSE_TEST_BINARY" completions bash)
        COMP_WORDS=(dormouse token create --rea) COMP_CWORD=3
        _dormouse dormouse --rea create
        echo "${COMPREPLY[@]}"
    """
    assert subprocess.check_output(["bash", "-c", script], text=True) == "--read-only\n"
