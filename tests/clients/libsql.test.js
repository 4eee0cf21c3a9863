// `@libsql/client`, and the Hrana library under it, against the binary.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { test: nodeTest } = require("node:test");
const { createClient } = require("@libsql/client");
const hrana = require("@libsql/hrana-client");
const { Server, required } = require("./server.js");

const test = (name, body) => nodeTest(name, { timeout: 180_000 }, body);
const column = async (db, sql) => (await db.execute(sql)).rows.map((row) => row[0]);

async function start(t, options) {
  const server = await Server.start(t);
  const db = createClient({ url: server.url, ...options });
  await db.execute("CREATE TABLE t (x UNIQUE)");
  return { server, db };
}

async function assertChinook(db) {
  const tables = await column(db, "SELECT name FROM sqlite_schema WHERE type = 'table'");
  const counts = await db.batch(tables.map((table) => `SELECT count(*) FROM "${table}"`), "read");
  assert.equal(counts.reduce((sum, { rows }) => sum + rows[0][0], 0), 15_607);
  assert.deepEqual(await column(db, "SELECT Name FROM Artist WHERE ArtistId = 6"), ["Antônio Carlos Jobim"]);
  assert.deepEqual(await column(db, "SELECT round(sum(UnitPrice * Quantity), 2) FROM InvoiceLine"), [2328.6]);
  assert.deepEqual(await column(db, "PRAGMA integrity_check"), ["ok"]);
}

for (const store of ["folder", "s3"]) {
  test(`Chinook outlives sleep, and kill -9 with the cache wiped (${store})`, async (t) => {
    const server = await Server.start(t, { store });
    const db = createClient({ url: server.url });
    assert.equal(await server.state(), "cold");
    await db.executeMultiple(fs.readFileSync(`${required("DORMOUSE_TEST_DATA")}/chinook.sqlite.sql`, "utf8"));
    await assertChinook(db);
    await server.untilCold();
    await assertChinook(db);
    await db.execute("UPDATE Genre SET Name = 'Lullaby' WHERE GenreId = 1");
    await server.crashAndRestart();
    await assertChinook(db);
    assert.deepEqual(await column(db, "SELECT Name FROM Genre WHERE GenreId = 1"), ["Lullaby"]);
  });
}

test("values keep their types", async (t) => {
  const { db } = await start(t, { intMode: "bigint" });
  const values = [null, -(2n ** 63n), 2n ** 63n - 1n, 0.1 + 0.2, 5e-324, "", "a\0é🐭\n", new Uint8Array([0, 255]).buffer];
  for (const value of values) {
    assert.deepEqual((await db.execute("SELECT ?", [value])).rows[0][0], value);
  }
  assert.deepEqual(await column(db, "VALUES (1e999), (-1e999), (0.0 / 0)"), [Infinity, -Infinity, null]);
  const named = await db.execute("SELECT :a AS a, @b AS b, $c AS c", { a: 1n, b: "2", $c: true });
  assert.deepEqual({ ...named.rows[0] }, { a: 1n, b: "2", c: 1n });
  const inserted = await db.execute("INSERT INTO t (rowid, x) VALUES (7, 1), (8, 2)");
  assert.deepEqual([inserted.rowsAffected, inserted.lastInsertRowid], [2, 8n]);
});

test("a batch is all or nothing", async (t) => {
  const { db } = await start(t);
  const insert = (x) => ({ sql: "INSERT INTO t VALUES (?)", args: [x] });
  await db.batch(Array.from({ length: 1000 }, (_, x) => insert(x)), "write");
  await assert.rejects(db.batch([insert(-1), insert(0)], "write"), { code: "SQLITE_CONSTRAINT", statementIndex: 1 });
  await assert.rejects(db.batch([insert(-1)], "read"), { code: "SQLITE_READONLY" });
  await db.migrate(["ALTER TABLE t ADD COLUMN y DEFAULT 2"]);
  assert.deepEqual(await column(db, "SELECT sum(y) FROM t"), [2000]);
});

test("a transaction commits or rolls back, and is unseen until then", async (t) => {
  const { db } = await start(t);
  for (const [x, end] of [[1, "rollback"], [2, "close"], [3, "commit"]]) {
    const tx = await db.transaction("write");
    await tx.execute({ sql: "INSERT INTO t VALUES (?)", args: [x] });
    await assert.rejects(tx.execute("INSERT INTO t SELECT x FROM t"), { code: "SQLITE_CONSTRAINT" });
    assert.deepEqual([await column(tx, "SELECT x FROM t"), await column(db, "SELECT x FROM t")], [[x], []]);
    await tx[end]();
  }
  assert.deepEqual(await column(db, "SELECT x FROM t"), [3]);
});

test("no statement commits after OR ROLLBACK has ended its transaction", async (t) => {
  const { db } = await start(t);
  const tx = await db.transaction("write");
  await assert.rejects(tx.execute("INSERT OR ROLLBACK INTO t VALUES (1), (1)"), { code: "SQLITE_CONSTRAINT" });
  await assert.rejects(tx.execute("INSERT INTO t VALUES (2)"), { code: "transaction_lost" });
  await tx.rollback();
  assert.deepEqual(await column(db, "SELECT x FROM t"), []);
});

test("what would end unused with its call is refused", async (t) => {
  const { db } = await start(t);
  const refused = { code: "invalid_argument", message: /would end with this call/ };
  for (const sql of ["PRAGMA legacy_alter_table = ON", "CREATE TEMP TABLE backup AS SELECT * FROM t", "BEGIN"]) {
    await assert.rejects(db.execute(sql), refused);
    await assert.rejects(db.executeMultiple(sql), refused);
  }
  for (const method of ["batch", "migrate"]) {
    await assert.rejects(db[method](["PRAGMA busy_timeout = 9", "PRAGMA recursive_triggers = ON", "PRAGMA query_only = 1"]), refused);
  }
  const [, { rows }] = await db.batch(["PRAGMA case_sensitive_like = ON", "SELECT 'a' LIKE 'A'"]);
  assert.equal(rows[0][0], 0);
});

test("concurrent transactions queue for the lock", async (t) => {
  const { db } = await start(t);
  const append = async () => {
    const tx = await db.transaction("write");
    await tx.execute({ sql: "INSERT INTO t VALUES (?)", args: await column(tx, "SELECT count(*) FROM t") });
    await tx.commit();
  };
  await Promise.all(Array.from({ length: 30 }, append));
  assert.deepEqual(await column(db, "SELECT max(x) FROM t"), [29]);
});

const losses = {
  "a stop": (server) => server.call("POST", "/v1/db/shop/main/stop"),
  "a restart": (server) => server.crashAndRestart(),
};
for (const [cause, lose] of Object.entries(losses)) {
  test(`no statement of a transaction that was lost to ${cause} commits`, async (t) => {
    const { server, db } = await start(t);
    const tx = await db.transaction("write");
    const insert = (x) => tx.execute({ sql: "INSERT INTO t VALUES (?)", args: [x] });
    await insert(1);
    await lose(server);
    const lost = { code: "transaction_lost" };
    await assert.rejects(insert(2), lost);
    await assert.rejects(tx.execute("INSERT INTO t VALUES (3)"), lost);
    await assert.rejects(tx.executeMultiple("INSERT INTO t VALUES (4)"), lost);
    await assert.rejects(tx.commit(), lost);
    await assert.rejects(insert(5), { code: "TRANSACTION_CLOSED" });
    assert.deepEqual(await column(db, "SELECT x FROM t"), []);
  });
}

test("an error shows its code and its cure", async (t) => {
  const { server, db } = await start(t);
  const at = (path) => createClient({ url: `http://${server.sql}${path}` }).execute("DROP TABLE t");
  await assert.rejects(db.execute("SELECT * FROM missing"), { code: "SQLITE_ERROR", message: /no such table/ });
  await assert.rejects(db.execute("SELECT ?", ["x".repeat(33 << 20)]), { code: "too_large", message: /in parts/ });
  await assert.rejects(at("/db/nope/main/"), { code: "not_found", message: /nope/ });
  await assert.rejects(at("/db/shop/pr-7"), { code: "not_found", message: /trailing slash/ });
  await assert.rejects(at("/db/shop/main"), { code: "not_found", message: /trailing slash/ });
  await assert.rejects(at(""), { code: "not_found", message: /\/db\/DB\/BRANCH\// });
  assert.deepEqual(await column(db, "SELECT x FROM t"), []);
  assert.deepEqual((await server.call("GET", "/v1/db")).databases.map(({ name }) => name), ["shop"]);
});

test("only the right token wakes a database", async (t) => {
  const server = await Server.start(t, { token: "open-sesame-0123456789" });
  const ask = (authToken) => column(createClient({ url: server.url, authToken }), "SELECT 1");
  await assert.rejects(ask(undefined), { code: "unauthorized", message: /needs a token/ });
  await assert.rejects(ask("wrong"), { code: "unauthorized", message: /token is wrong/ });
  assert.equal(await server.state(), "cold");
  assert.deepEqual(await ask(server.token), [1]);
});

test("a Hrana stream works again after a sleep, with its stored SQL", async (t) => {
  const { server } = await start(t);
  const client = hrana.openHttp(server.url, undefined, undefined, undefined, 3);
  await client.getVersion();
  const stream = client.openStream();
  const insert = stream.storeSql("INSERT INTO t VALUES (:x) RETURNING x");
  assert.deepEqual((await stream.describe(insert)).paramNames, [":x"]);
  await server.untilCold();
  assert.equal((await stream.queryValue([insert, { x: "woken" }])).value, "woken");
  client.close();
});
