"""Vector search, beside libSQL's own functions and a local sqlite-vec."""

import json
import random
from contextlib import closing
from pathlib import Path

import apsw
import libsql
import pytest
import sqlite_vec
from conftest import Server
from test_files import dormouse

NEAREST = "SELECT rowid, distance FROM v WHERE e MATCH ? AND k = 10"


def vectors(count):
    numbers = random.Random(7)
    return [json.dumps([round(numbers.uniform(-1, 1), 3) for _ in range(11)]) for _ in range(count)]


def test_nearest_neighbours_are_those_of_a_local_sqlite_vec(server: Server, tmp_path: Path):
    query, *stored = vectors(1501)
    rows = ", ".join(f"({rowid}, '{vector}')" for rowid, vector in enumerate(stored))
    script = f"CREATE VIRTUAL TABLE v USING vec0(e float[11]); INSERT INTO v (rowid, e) VALUES {rows};"
    local = apsw.Connection(":memory:")
    local.enable_load_extension(True)
    local.load_extension(sqlite_vec.loadable_path())
    local.execute(script)
    libsql.connect(server.url).cursor().executescript(script)
    server.until_cold()

    def assert_same(path):
        expected = local.execute(NEAREST, [query]).fetchall()
        found = libsql.connect(f"http://{server.sql}/db/{path}/").execute(NEAREST, [query]).fetchall()
        assert [row[0] for row in found] == [row[0] for row in expected]
        assert [row[1] for row in found] == pytest.approx([row[1] for row in expected])

    server.call("POST", "/v1/db/shop/branches", {"name": "pr"})
    libsql.connect(server.url.replace("main", "pr")).cursor().executescript("DELETE FROM v WHERE rowid % 2")
    assert_same("shop/main")
    assert dormouse(server, "create", "bare", "--template", "shop", "--schema-only").returncode == 0
    assert dormouse(server, "diff", "shop", "bare").returncode == 0
    local.execute("DELETE FROM v WHERE rowid % 2")
    assert_same("shop/pr")
    (tmp_path / "v.sql").write_text(dormouse(server, "sql", "shop/pr", ".dump").stdout)
    assert dormouse(server, "create", "again", "--from", tmp_path / "v.sql").returncode == 0
    assert_same("again/main")


@pytest.mark.parametrize("kind", ["vector32", "vector64", "vector16", "vectorb16", "vector8", "vector1bit"])
def test_the_vectors_in_a_libsql_file_read_as_they_do_there(server: Server, tmp_path: Path, kind):
    l2 = "0" if kind == "vector1bit" else "vector_distance_l2(a, b)"
    query = f"SELECT vector_extract(a), vector_distance_cos(a, b), {l2} FROM t"
    with closing(libsql.connect(str(tmp_path / "turso.db"))) as db:
        db.execute(f"CREATE TABLE t AS SELECT {kind}(?) AS a, {kind}(?) AS b", vectors(2))
        db.commit()
        text, *distances = db.execute(query).fetchone()
    assert dormouse(server, "create", "moved", "--from", tmp_path / "turso.db").returncode == 0
    our_text, *ours = libsql.connect(server.url.replace("shop", "moved")).execute(query).fetchone()
    assert json.loads(our_text) == pytest.approx(json.loads(text), abs=1e-5)
    assert ours == pytest.approx(distances, abs=1e-5)
