"""Default connection pools, whose branch goes Cold under them. None of them retries."""

import asyncio
import os
import subprocess
from pathlib import Path

import asyncpg
import pytest
from sqlalchemy import create_engine, text

pytestmark = pytest.mark.parametrize("server", [{"engine": "postgres"}], indirect=True, ids=str)


def url_of(server):
    return server.call("GET", "/v1/db/shop/main/url")["url"]


def test_sqlalchemy_carries_on_with_the_same_connection(server):
    engine = create_engine(url_of(server).replace("postgres://", "postgresql+psycopg://"))
    with engine.begin() as connection:
        connection.execute(text("CREATE TABLE t (id serial, n int); SET app.tenant = 'a'"))
    for turn in range(1, 3):
        # psycopg prepares a statement at its sixth use.
        for _ in range(6):
            with engine.begin() as connection:
                connection.execute(text("INSERT INTO t (n) VALUES (:n)"), {"n": turn})
        server.until_cold()
        with engine.connect() as connection:
            state = connection.execute(text("SELECT current_setting('app.tenant'), lastval()")).one()
            assert state == ("a", 6 * turn)


def test_asyncpg_carries_on_and_follows_a_change_of_type(server):
    async def run():
        pool = await asyncpg.create_pool(url_of(server))
        await pool.execute("CREATE TABLE t AS SELECT 7::int8 AS n")

        async def read_on_all():
            read = "SELECT n, pg_sleep(0.1)::text FROM t WHERE n > $1::int"
            return await asyncio.gather(*(pool.fetchval(read, 0) for _ in range(10)))

        assert await read_on_all() == [7] * 10
        await asyncio.to_thread(server.until_cold)
        assert pool.get_idle_size() == 10
        await pool.execute("ALTER TABLE t ALTER n TYPE float8 USING n + 0.5")
        assert await read_on_all() == [7.5] * 10
        await asyncio.to_thread(server.until_cold)
        await pool.close()

    asyncio.run(run())
    assert server.state() == "cold"


def test_node_postgres_carries_on_with_the_same_connections(server):
    command = ["node", Path(__file__).with_name("pg_pool.js"), url_of(server)]
    env = {**os.environ, "STATUS_URL": f"http://{server.control}/v1/db/shop/main/status"}
    assert subprocess.run(command, env=env, stdout=subprocess.PIPE, text=True, check=True).stdout == "ok\n"
