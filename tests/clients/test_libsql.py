"""Python's `libsql` against the binary."""

import os
from pathlib import Path

import libsql
import pytest


def column(db, sql):
    return [row[0] for row in db.execute(sql).fetchall()]


def committed(server):
    return column(libsql.connect(server.url), "SELECT x FROM t ORDER BY x")


@pytest.fixture
def db(server):
    db = libsql.connect(server.url)
    db.execute("CREATE TABLE t (x UNIQUE)")
    return db


def assert_chinook(db):
    tables = column(db, "SELECT name FROM sqlite_schema WHERE type = 'table'")
    assert sum(len(db.execute(f'SELECT * FROM "{table}"').fetchall()) for table in tables) == 15_607
    assert column(db, "SELECT Name FROM Artist WHERE ArtistId = 6") == ["Antônio Carlos Jobim"]
    assert column(db, "SELECT round(sum(UnitPrice * Quantity), 2) FROM InvoiceLine") == [2328.6]
    assert column(db, "PRAGMA integrity_check") == ["ok"]


@pytest.mark.parametrize("server", [{"store": "folder"}, {"store": "s3"}], indirect=True, ids=str)
def test_chinook_outlives_sleep_and_kill_9_with_the_cache_wiped(server):
    db = libsql.connect(server.url)
    assert server.state() == "cold"
    script = Path(os.environ["DORMOUSE_TEST_DATA"], "chinook.sqlite.sql").read_text("utf-8-sig")
    # The connection's own `executescript` hides errors.
    db.cursor().executescript(script)
    assert_chinook(db)
    server.until_cold()
    assert_chinook(db)
    db.execute("UPDATE Genre SET Name = 'Lullaby' WHERE GenreId = 1")
    db.commit()
    assert_chinook(db)
    server.crash_and_restart()
    assert_chinook(db)
    assert column(db, "SELECT Name FROM Genre WHERE GenreId = 1") == ["Lullaby"]


def test_values_keep_their_types(db):
    values = (None, -7, 1.5, "", "a\0é🐭\n", b"", b"\x00\xff")
    assert db.execute("SELECT ?, ?, ?, ?, ?, ?, ?", values).fetchall() == [values]
    assert column(db, "SELECT 9223372036854775807") == [2**63 - 1]
    cursor = db.execute("INSERT INTO t (rowid, x) VALUES (7, 1), (8, 2)")
    assert (cursor.rowcount, cursor.lastrowid) == (2, 8)
    assert [name for name, *_ in db.execute("SELECT x, 1 AS y FROM t").description] == ["x", "y"]


def test_a_transaction_commits_or_rolls_back_and_is_unseen_until_then(server, db):
    for values, end in [([1, 2], db.rollback), ([3, 4], db.commit)]:
        db.executemany("INSERT INTO t VALUES (?)", [(x,) for x in values])
        with pytest.raises(ValueError, match="UNIQUE constraint failed"):
            db.execute("INSERT INTO t SELECT x FROM t")
        assert (db.in_transaction, column(db, "SELECT x FROM t"), committed(server)) == (True, values, [])
        end()
    assert committed(server) == [3, 4]


@pytest.mark.parametrize("end", ["commit", "rollback"])
@pytest.mark.parametrize("lose", ["stop", "crash_and_restart"])
def test_no_statement_of_a_lost_transaction_commits(server, db, lose, end):
    db.execute("INSERT INTO t VALUES (1)")
    getattr(server, lose)()
    for sql in ["INSERT INTO t VALUES (2)", "INSERT INTO t VALUES (3) RETURNING x", "DROP TABLE t"]:
        with pytest.raises(ValueError, match="transaction_lost"):
            db.execute(sql)
    if end == "commit":
        with pytest.raises(ValueError, match="transaction_lost"):
            db.commit()
    else:
        db.rollback()
    db.execute("INSERT INTO t VALUES (4)")
    assert committed(server) == []
    db.commit()
    assert committed(server) == [4]


def test_an_abandoned_transaction_expires_and_the_database_sleeps(server, db):
    db.execute("INSERT INTO t VALUES (1)")
    server.until_cold()
    with pytest.raises(ValueError, match="transaction_lost"):
        db.execute("INSERT INTO t VALUES (2)")
    db.execute("ROLLBACK")
    assert column(db, "SELECT x FROM t") == []


def test_the_transaction_after_a_failed_commit_does_not_autocommit(server, db):
    db.execute("CREATE TABLE child (x REFERENCES t (x) DEFERRABLE INITIALLY DEFERRED)")
    db.cursor().executescript("PRAGMA foreign_keys = ON; BEGIN")
    db.execute("INSERT INTO child VALUES (1)")
    with pytest.raises(ValueError, match="FOREIGN KEY"):
        db.commit()
    db.execute("INSERT INTO t VALUES (1)")
    db.rollback()
    assert committed(server) == []


def test_a_connection_resumes_by_itself_after_errors(server, db):
    assert column(db, "SELECT 1") == [1]
    server.kill()
    with pytest.raises(ValueError, match="http error"):
        db.execute("SELECT 2")
    server.launch()
    assert column(db, "SELECT 3") == [3]
    server.call("DELETE", "/v1/db/shop")
    with pytest.raises(ValueError, match="not_found"):
        db.execute("SELECT 4")
    server.call("POST", "/v1/db", {"name": "shop"})
    assert column(db, "SELECT 5") == [5]


def test_an_error_shows_its_cure(server, db):
    with pytest.raises(ValueError, match="no such table: missing"):
        db.execute("SELECT * FROM missing")
    with pytest.raises(ValueError, match="integer overflow"):
        db.execute("SELECT abs(-9223372036854775807 - 1)").fetchall()
    with pytest.raises(ValueError, match="/db/shop/BRANCH/"):
        libsql.connect(f"http://{server.sql}/db/shop").execute("DROP TABLE t")
    # Unlike JavaScript's, this client needs no trailing slash.
    assert column(libsql.connect(server.url.rstrip("/")), "SELECT x FROM t") == []


@pytest.mark.parametrize("server", [{"token": "open-sesame-0123456789"}], indirect=True)
def test_only_the_right_token_wakes_a_database(server):
    for token, words in [("", "needs a token"), ("wrong", "token is wrong")]:
        with pytest.raises(ValueError, match=words):
            libsql.connect(server.url, auth_token=token).execute("SELECT 1")
    assert server.state() == "cold"
    assert column(libsql.connect(server.url, auth_token=server.token), "SELECT 1") == [1]


def test_the_last_rowid_outlives_an_update(db):
    db.execute("INSERT INTO t (rowid, x) VALUES (7, 1)")
    db.commit()
    assert db.execute("UPDATE t SET x = 2").lastrowid == 7


def test_what_would_end_unused_with_its_call_is_refused(db):
    # The client refuses pragmas and temporary tables by itself.
    with pytest.raises(ValueError, match="would end with this call"):
        db.execute("SAVEPOINT before")
    assert (db.in_transaction, column(db, "SELECT count(*) FROM t")) == (False, [0])
