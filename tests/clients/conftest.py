"""Runs `dormouse serve` for a test."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

DEADLINE_S = 60


def eventually(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


class Server:
    def __init__(self, folder: Path, store: str = "folder", token: str = "", engine: str = "sqlite") -> None:
        self.folder = folder
        self.store = f"{os.environ['DORMOUSE_TEST_S3']}/{uuid.uuid4()}" if store == "s3" else "store"
        self.token = token
        self.engine = engine
        self.control = ""
        self.sql = "127.0.0.1:0"
        self.process: subprocess.Popen[bytes] | None = None

    @property
    def url(self) -> str:
        return f"http://{self.sql}/db/shop/main/"

    def launch(self) -> None:
        command = [os.environ["DORMOUSE_TEST_BINARY"], "serve", "--store", self.store, "--cache-dir", "cache"]
        command += ["--listen", "127.0.0.1:0", "--sql-listen", self.sql]
        command += ["--idle-timeout", "500ms", "--drain-deadline", "500ms", "--lease-ttl", "4s"]
        env = {name: value for name, value in os.environ.items() if not name.startswith("DORMOUSE_")}
        if self.token:
            env["DORMOUSE_TOKEN"] = self.token
        if self.engine == "postgres":
            command += ["--postgres-bin", os.environ["DORMOUSE_TEST_POSTGRES"], "--pg-listen", "127.0.0.1:0"]
        log = self.folder / "serve.log"
        with log.open("w") as output:
            process = subprocess.Popen(command, cwd=self.folder, env=env, stdout=output, stderr=output)
        self.process = process

        def listening() -> bool:
            assert process.poll() is None, f"serve exited: {log.read_text()}"
            control = re.search(r"control API +http://(\S+)\n", log.read_text())
            sql = re.search(r"SQL +http://(\S+)\n", log.read_text())
            if control and sql:
                self.control, self.sql = control[1], sql[1]
            return bool(control and sql)

        eventually("serve prints its addresses", listening)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def crash_and_restart(self) -> None:
        """`kill -9`, wipe the cache, and start again on the same SQL port."""
        self.kill()
        # A PostgreSQL server that is still dying removes some of its files itself.
        shutil.rmtree(self.folder / "cache", ignore_errors=True)
        self.launch()

    def call(self, method: str, route: str, body: object = None) -> Any:
        """Calls the control API."""
        headers = {"content-type": "application/json", "authorization": f"Bearer {self.token}"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://{self.control}{route}", data, headers, method=method)
        with urllib.request.urlopen(request, timeout=DEADLINE_S) as response:
            return json.loads(response.read() or "null")

    def state(self) -> str:
        return self.call("GET", "/v1/db/shop/main/status")["state"]

    def stop(self) -> None:
        self.call("POST", "/v1/db/shop/main/stop")

    def until_cold(self) -> None:
        eventually("shop is cold", lambda: self.state() == "cold")


@pytest.fixture
def server(request: pytest.FixtureRequest) -> Iterator[Server]:
    """A server with the database `shop`. An indirect parameter gives its options."""
    # Not in `tmp_path`, which root's PostgreSQL could not reach.
    folder = Path(tempfile.mkdtemp())
    folder.chmod(0o755)
    server = Server(folder, **getattr(request, "param", {}))
    try:
        server.launch()
        server.call("POST", "/v1/db", {"name": "shop", "engine": server.engine})
        yield server
    finally:
        server.kill()
        shutil.rmtree(folder, ignore_errors=True)
