"""Python's `libsql-client`, which speaks Hrana 1 over HTTP and Hrana 2 over WebSocket."""

import libsql_client
import pytest
from conftest import Server


@pytest.mark.parametrize("scheme", ["http", "ws"])
def test_it_works_from_cold_and_after_a_sleep(server: Server, scheme):
    with libsql_client.create_client_sync(server.url.replace("http", scheme)) as db:
        db.batch(["CREATE TABLE t (x UNIQUE)", ("INSERT INTO t VALUES (?)", [b"\0\xff"])])
        server.until_cold()
        with pytest.raises(libsql_client.LibsqlError, match="SQLITE_CONSTRAINT"):
            db.execute("INSERT INTO t SELECT x FROM t")
        assert [row["x"] for row in db.execute("SELECT x FROM t")] == [b"\0\xff"]
