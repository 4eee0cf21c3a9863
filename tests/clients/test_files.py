"""Files that other tools make and read: libSQL's, stock SQLite's, and Python's own archives."""

import gzip
import os
import sqlite3
import subprocess
import zipfile
from contextlib import closing
from pathlib import Path

import libsql
import pytest
from conftest import Server

CHINOOK = Path(os.environ["DORMOUSE_TEST_DATA"], "chinook.sqlite.sql")


def dormouse(server: Server, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
    command = [os.environ["DORMOUSE_TEST_BINARY"], "--url", server.control, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def contents(script: str) -> list[str]:
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(script)
        return sorted(db.iterdump())


def test_chinook_goes_in_from_a_zip_and_out_as_sql_that_stock_sqlite_loads(server: Server, tmp_path: Path):
    with zipfile.ZipFile(tmp_path / "in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.mkdir("backup")
        archive.write(CHINOOK, "backup/chinook.sql")
        archive.writestr("__MACOSX/backup/._chinook.sql", b"\0")
    dormouse(server, "create", "music", "--from", tmp_path / "in.zip").check_returncode()
    expected = contents(CHINOOK.read_text("utf-8-sig"))

    for name in ["out.sql.gz", "out.sql.zip"]:
        dormouse(server, "export", "music", tmp_path / name).check_returncode()
    assert contents(gzip.decompress((tmp_path / "out.sql.gz").read_bytes()).decode()) == expected
    with zipfile.ZipFile(tmp_path / "out.sql.zip") as archive:
        assert contents(archive.read("out.sql").decode()) == expected

    with zipfile.ZipFile(tmp_path / "in.zip", "a") as archive:
        archive.writestr("notes.txt", "another")
    assert "a zip of 2 files" in dormouse(server, "create", "two", "--from", tmp_path / "in.zip").stderr


@pytest.mark.parametrize(
    ("schema", "feature"),
    [
        ("CREATE TABLE t (e F32_BLOB(3)); CREATE INDEX i ON t (libsql_vector_idx(e))", "vector index"),
        ("CREATE TABLE t (e F32_BLOB(3)) RANDOM ROWID", "RANDOM ROWID"),
    ],
)
def test_a_libsql_file_is_refused_with_a_cure_that_works(server: Server, tmp_path: Path, schema, feature):
    file = tmp_path / "turso.db"
    with closing(libsql.connect(str(file))) as db:
        db.cursor().executescript(f"{schema}; INSERT INTO t VALUES (vector('[1,2,3]'))")
    refusal = dormouse(server, "create", "moved", "--from", file).stderr
    assert feature in refusal
    assert "damaged" not in refusal

    with closing(sqlite3.connect(file)) as db:
        db.executescript(refusal.split("database: ")[1])
    dormouse(server, "create", "moved", "--from", file).check_returncode()
    assert dormouse(server, "sql", "moved", "SELECT length(e) AS n FROM t").stdout == "n\n12\n"
