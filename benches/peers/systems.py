"""One step of one system, in a process of its own: `systems.py SYSTEM STEP NAME ARGUMENT`.

The working folder is empty, so nothing is cached. No clock starts before the system's code is loaded.
"""

import asyncio
import http.client
import json
import os
import re
import sqlite3
import subprocess
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any

BUCKET = "dormouse"
ROW_BYTES = 1000
READ = "SELECT length(v) FROM t WHERE id = 77"
INSERT = "INSERT INTO t (v) VALUES (randomblob(100))"
COMMITS = 50


def fill(db: sqlite3.Connection, rows: int) -> None:
    """Makes the table that `dormouse bench` uses."""
    db.executescript(f"""
        CREATE TABLE t (id INTEGER PRIMARY KEY, v BLOB);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
        INSERT INTO t SELECT i, randomblob({ROW_BYTES}) FROM n""")


class System(ABC):
    """One database of one system."""

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def seed(self, rows: int) -> str:
        """Stores the database, and gives what `first_row` needs to find it."""

    @abstractmethod
    def first_row(self, address: str) -> int:
        """Opens the database, and gives the length of one row."""

    def committer(self) -> Callable[[], object] | None:
        """What makes one commit, and returns once the store has it. None if nothing does."""
        return None

    def close(self) -> None:  # noqa: B027
        """Leaves the database as it would be left before a long idle time."""


class Dormouse(System):
    """A new `dormouse serve` with the default settings, asked over HTTP."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        ports = ["--listen", "127.0.0.1:0", "--sql-listen", "127.0.0.1:0"]
        command = ["dormouse", "serve", "--store", f"s3://{BUCKET}/dormouse", "--cache-dir", "cache", *ports]
        self.server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        addresses: list[str] = []
        for line in self.server.stdout or []:
            addresses += re.findall(r"http://([\d.:]+)", line)
            if line.lstrip().startswith("SQL"):
                break
        self.control = f"http://{addresses[0]}"
        self.port = http.client.HTTPConnection(addresses[-1])

    def run(self, sql: str) -> Any:
        """The rows of one statement."""
        requests = [{"type": "execute", "stmt": {"sql": sql}}, {"type": "close"}]
        body = json.dumps({"requests": requests}).encode()
        self.port.request("POST", f"/db/{self.name}/main/v2/pipeline", body)
        return json.load(self.port.getresponse())["results"][0]["response"]["result"]["rows"]

    def seed(self, rows: int) -> str:
        fill(sqlite3.connect("seed.db"), rows)
        create = ["dormouse", "create", self.name, "--from", "seed.db", "--url", self.control]
        subprocess.run(create, check=True, capture_output=True)
        # It has been in use, so it has a hot set.
        self.run(READ)
        return ""

    def first_row(self, address: str) -> int:
        return int(self.run(READ)[0][0]["value"])

    def committer(self) -> Callable[[], object]:
        return lambda: self.run(INSERT)

    def close(self) -> None:
        self.server.terminate()
        self.server.wait()


class Graft(System):
    """With the journal in memory, as its manual advises. A commit is durable once it is pushed."""

    def __init__(self, name: str) -> None:
        import sqlite_graft

        super().__init__(name)
        remote = f'type = "s3_compatible"\nbucket = "{BUCKET}"\nprefix = "graft"'
        Path("graft.toml").write_text(f'data_dir = "graft"\n[remote]\n{remote}\n')
        os.environ["GRAFT_CONFIG"] = "graft.toml"
        self.loader = sqlite3.connect(":memory:")
        self.loader.enable_load_extension(True)
        sqlite_graft.load(self.loader)
        self.db = sqlite3.connect("file:main?vfs=graft", uri=True, autocommit=True)
        self.db.execute("PRAGMA journal_mode = MEMORY")

    def seed(self, rows: int) -> str:
        fill(self.db, rows)
        self.db.execute("PRAGMA graft_push").fetchall()
        return str(
            re.findall(r"remote Log (\S+?)\.", self.db.execute("PRAGMA graft_status").fetchone()[0])[0]
        )

    def first_row(self, address: str) -> int:
        self.db.execute(f"PRAGMA graft_clone = '{address}'").fetchall()
        self.db.execute("PRAGMA graft_pull").fetchall()
        return int(self.db.execute(READ).fetchone()[0])

    def committer(self) -> Callable[[], object]:
        def commit() -> None:
            self.db.execute(INSERT)
            self.db.execute("PRAGMA graft_push").fetchall()

        return commit


class SlateDb(System):
    """A key-value store. Its log is flushed every millisecond, and it runs no compactor and no collector."""

    def __init__(self, name: str) -> None:
        from slatedb import uniffi

        super().__init__(name)
        os.environ.update(CLOUD_PROVIDER="aws", AWS_BUCKET=BUCKET)
        settings = uniffi.Settings.default()
        settings.set("flush_interval", '"1ms"')
        settings.set("compactor_options", "null")
        settings.set("garbage_collector_options", "null")
        self.builder = uniffi.DbBuilder(f"slatedb/{name}", uniffi.ObjectStore.from_env(None))
        self.builder.with_settings(settings)
        self.new_batch = uniffi.WriteBatch
        self.wait = asyncio.new_event_loop().run_until_complete
        self.db: Any = None

    def seed(self, rows: int) -> str:
        self.db = self.wait(self.builder.build())
        for first in range(0, rows, 1000):
            batch = self.new_batch()
            for row in range(first, first + 1000):
                batch.put(b"%08d" % row, os.urandom(ROW_BYTES))
            self.wait(self.db.write(batch))
        return ""

    def first_row(self, address: str) -> int:
        self.db = self.wait(self.builder.build())
        return len(self.wait(self.db.get(b"%08d" % 77)))

    def committer(self) -> Callable[[], object]:
        async def commit() -> None:
            await (await self.db.put(os.urandom(8), os.urandom(100))).await_durable()

        return lambda: self.wait(commit())

    def close(self) -> None:
        self.wait(self.db.shutdown())


class Litestream(System):
    """Its VFS, on a replica that is one snapshot. It ships commits later, so none is durable on return."""

    def __init__(self, name: str) -> None:
        import litestream_vfs

        super().__init__(name)
        self.url = os.environ["LITESTREAM_REPLICA_URL"]
        self.loader = sqlite3.connect(":memory:")
        # It refuses a replica that does not exist yet.
        if sys.argv[2] != "seed":
            litestream_vfs.load(self.loader)

    def seed(self, rows: int) -> str:
        db = sqlite3.connect("seed.db")
        fill(db, rows)
        db.execute("PRAGMA journal_mode = WAL")
        db.close()
        replicate = ["litestream", "replicate", "-once", "-force-snapshot", "seed.db", self.url]
        subprocess.run(replicate, check=True, capture_output=True)
        return ""

    def first_row(self, address: str) -> int:
        return int(sqlite3.connect("file:main.db?vfs=litestream", uri=True).execute(READ).fetchone()[0])


SYSTEMS: dict[str, Callable[[str], System]] = {
    "Dormouse": Dormouse,
    "Graft": Graft,
    "SlateDB": SlateDb,
    "Litestream VFS": Litestream,
}


def timed(work: Callable[[], object]) -> tuple[float, object]:
    """The milliseconds that `work` takes, and what it gives."""
    began = time.perf_counter()
    result = work()
    return 1000 * (time.perf_counter() - began), result


def step(system: System, what: str, argument: str) -> object:
    """What a seeding gives, the milliseconds to the first row, or those of each commit."""
    if what == "seed":
        return system.seed(int(argument))
    took, length = timed(lambda: system.first_row(argument))
    if length != ROW_BYTES:
        raise ValueError(f"it read {length} bytes in place of {ROW_BYTES}")
    if what == "read":
        return took
    commit = system.committer()
    return [timed(commit)[0] for _ in range(COMMITS)] if commit else []


if __name__ == "__main__":
    opened = SYSTEMS[sys.argv[1]](sys.argv[3])
    try:
        Path("answer.json").write_text(json.dumps(step(opened, sys.argv[2], sys.argv[4])))
    finally:
        opened.close()
