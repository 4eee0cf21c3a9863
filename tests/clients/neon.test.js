// Neon's serverless driver, with only its endpoints changed.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { test: nodeTest } = require("node:test");
const { Pool, neon, neonConfig } = require("@neondatabase/serverless");
const { integer, pgTable, text } = require("drizzle-orm/pg-core");
const { Server, eventually, required } = require("./server.js");

const test = (name, body) => nodeTest(name, { timeout: 120_000 }, body);

async function start(t) {
  const flags = ["--postgres-bin", required("DORMOUSE_TEST_POSTGRES"), "--pg-listen", "127.0.0.1:0"];
  const server = await Server.start(t, { token: "open-sesame-0123456789", flags });
  // Root's PostgreSQL runs as another user.
  fs.chmodSync(server.folder, 0o755);
  await server.call("DELETE", "/v1/db/shop");
  await server.call("POST", "/v1/db", { name: "shop", engine: "postgres" });
  neonConfig.fetchEndpoint = `http://${server.sql}/sql`;
  neonConfig.wsProxy = `${server.sql}/v2`;
  neonConfig.useSecureWebSocket = false;
  neonConfig.webSocketConstructor = require("ws");
  return { server, url: (await server.call("GET", "/v1/db/shop/main/url")).url };
}

function withPassword(url, password, username) {
  return Object.assign(new URL(url), { password }, username && { username }).href;
}

function openPool(t, connectionString) {
  const pool = new Pool({ connectionString, max: 1, idleTimeoutMillis: 0 });
  // The server is killed when the test ends.
  pool.on("error", () => {});
  t.after(() => pool.end());
  return pool;
}

test("queries and batches over HTTP, from Cold and after a sleep", async (t) => {
  const { server, url } = await start(t);
  const sql = neon(url);
  await sql`CREATE TABLE t (x int UNIQUE)`;
  const values = { n: null, b: Buffer.from([0, 255]), a: [1, 2], j: { k: "é'\"" } };
  assert.deepEqual(await sql`SELECT ${null}::text n, ${values.b}::bytea b, ${values.a}::int[] a, ${values.j}::jsonb j`, [values]);
  await server.untilCold();
  const { command, rowCount } = await sql.query("INSERT INTO t VALUES ($1), (2)", [1], { fullResults: true });
  assert.deepEqual([command, rowCount], ["INSERT", 2]);
  await assert.rejects(sql.transaction([sql`INSERT INTO t VALUES (3)`, sql`INSERT INTO t VALUES (1)`]), { code: "23505", constraint: "t_x_key" });
  const batch = [sql`INSERT INTO t VALUES (4)`, sql`SELECT sum(x)::int FROM t`, sql`SHOW transaction_isolation`];
  assert.deepEqual(await sql.transaction(batch, { isolationLevel: "Serializable", arrayMode: true }), [[], [[7]], [["serializable"]]]);
  await assert.rejects(sql.transaction([sql`DELETE FROM t`], { readOnly: true }), { code: "25006" });
  await assert.rejects(sql`BEGIN`, /would end with this request/);
  await assert.rejects(sql`COPY t FROM STDIN`, /COPY needs a connection/);
  await assert.rejects(sql.transaction([sql`DELETE FROM t`, sql`SELECT repeat('x', 70000000)`]), /64 MiB/);
  assert.deepEqual(await sql`SELECT count(*)::int FROM t`, [{ count: 3 }]);
});

test("HTTP queries reuse connections, and no state passes from one to the next", async (t) => {
  const sql = neon((await start(t)).url);
  const pids = new Set();
  for (let round = 0; round < 20; round++) pids.add((await sql`SELECT pg_backend_pid() AS pid`)[0].pid);
  assert.ok(pids.size <= 3, `${pids.size} connections`);

  const seeded = await sql.transaction([sql`SELECT setseed(0.5)`, sql`SELECT random()`, sql`SELECT random()`]);
  await sql.transaction([sql`SELECT setseed(0.5)`, sql`SELECT random()`]);
  const state = `SELECT current_setting('app.tenant', true) AS tenant, current_setting('work_mem') = '77MB' AS has_setting,
    to_regclass('scratch') AS temporary, random() = ${seeded[2][0].random} AS is_seeded,
    (SELECT count(*)::int FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()) AS locks`;
  for (const leaves of ["SELECT 1", "SET app.tenant = 'a'", "SET work_mem = '77MB'", "CREATE TEMP TABLE scratch ()", "SELECT pg_advisory_lock(1)"]) {
    await sql.query(leaves);
    for (const [row] of await Promise.all([1, 2, 3, 4].map(() => sql.query(state)))) {
      assert.deepEqual(row, { tenant: null, has_setting: false, temporary: null, is_seeded: false, locks: 0 }, leaves);
    }
  }
});

test("both ways check the password before anything wakes, and keep to a token's scope", async (t) => {
  const { server, url } = await start(t);
  const ways = (url) => [neon(url), openPool(t, url)];
  for (const way of ways(withPassword(url, "wrong"))) await assert.rejects(way.query("SELECT 1"), { code: "28P01" });
  assert.equal(await server.state(), "cold");

  await neon(url)`CREATE TABLE t (x int)`;
  await neon(url)`CREATE ROLE web LOGIN PASSWORD 'chosen'`;
  for (const way of ways(withPassword(url, "chosen", "web.shop"))) {
    for (let round = 0; round < 3; round++) await assert.rejects(way.query("SELECT * FROM t"), { code: "42501" });
  }
  for (const way of ways(withPassword(url, "wrong", "web.shop"))) await assert.rejects(way.query("SELECT 1"), { code: "28P01" });

  const { id, token } = await server.call("POST", "/v1/db/shop/tokens", { read_only: true });
  const reader = neon(withPassword(url, token));
  for (let round = 0; round < 3; round++) await assert.rejects(reader`INSERT INTO t VALUES (1)`, { code: "25006" });
  await server.call("DELETE", `/v1/db/shop/tokens/${id}`);
  await assert.rejects(reader`SELECT 1`, { code: "28P01" });
  await server.call("POST", "/v1/db/shop/main/rotate-password", {});
  await eventually("the old password fails", () => neon(url)`SELECT 1`.then(() => false, ({ code }) => code === "28P01"));
});

test("a tunnel keeps its session through a sleep, and Drizzle works both ways", async (t) => {
  const { server, url } = await start(t);
  const pool = openPool(t, url);
  await pool.query("SET app.tenant = 'a'; CREATE TABLE users (id int, name text)");
  await server.untilCold();
  const { rows } = await pool.query("SELECT current_setting('app.tenant') AS tenant, $1::text AS echo", ["x".repeat(3 << 20)]);
  assert.deepEqual([rows[0].tenant, rows[0].echo.length], ["a", 3 << 20]);

  // On a new connection, it comes in one message with the login.
  assert.deepEqual((await openPool(t, url).query("SELECT length($1::text)", ["x".repeat(1 << 20)])).rows, [{ length: 1 << 20 }]);

  const users = pgTable("users", { id: integer(), name: text() });
  const overSocket = require("drizzle-orm/neon-serverless").drizzle(pool);
  const overHttp = require("drizzle-orm/neon-http").drizzle(url);
  await overSocket.transaction((tx) => tx.insert(users).values({ id: 1, name: "socket" }));
  await server.untilCold();
  const [, all] = await overHttp.batch([overHttp.insert(users).values({ id: 2, name: "http" }), overHttp.select().from(users)]);
  assert.deepEqual(all, [{ id: 1, name: "socket" }, { id: 2, name: "http" }]);
  assert.deepEqual(await overSocket.select().from(users), all);
});
