// Hrana over WebSocket and in Protobuf, with libSQL's own clients.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const path = require("node:path");
const { test: nodeTest } = require("node:test");
const { createClient } = require("@libsql/client");
const hrana = require("@libsql/hrana-client");
const { Server, eventually } = require("./server.js");

const TOKEN = "open-sesame-0123456789";
const test = (name, body) => nodeTest(name, { timeout: 60_000 }, body);
const column = async (db, sql) => (await db.execute(sql)).rows.map((row) => row[0]);
const socketUrl = (server) => server.url.replace("http", "ws");

function connect(t, server, options) {
  const db = createClient({ url: socketUrl(server), ...options });
  t.after(() => db.close());
  return db;
}

test("a socket wakes its branch, lets it sleep, and outlives the sleep", async (t) => {
  const server = await Server.start(t);
  const db = connect(t, server);
  await db.executeMultiple("CREATE TABLE t (x UNIQUE); INSERT INTO t VALUES (1)");
  await server.untilCold();
  const transaction = await db.transaction("write");
  await transaction.execute({ sql: "INSERT INTO t VALUES (:x)", args: { x: 2, unused: 3 } });
  assert.deepEqual(await column(db, "SELECT x FROM t"), [1]);
  await transaction.commit();
  await assert.rejects(db.batch(["INSERT INTO t VALUES (3)", "INSERT INTO t VALUES (1)"]), { code: "SQLITE_CONSTRAINT" });
  await Promise.all(Array.from({ length: 200 }, (_, x) => db.execute({ sql: "INSERT INTO t VALUES (?)", args: [x + 10] })));
  assert.deepEqual(await column(db, "SELECT count(*) FROM t"), [202]);
});

test("what would end unused with its call is refused, as over HTTP", async (t) => {
  const db = connect(t, await Server.start(t));
  for (let round = 0; round < 20; round++) {
    await assert.rejects(db.execute("BEGIN"), /would end with this call/);
    await assert.rejects(db.execute("SELECT last_insert_rowid()"), /knows nothing of earlier calls/);
  }
});

test("a socket that closes has its transaction rolled back at once", async (t) => {
  const server = await Server.start(t, { flags: ["--transaction-timeout", "10m"] });
  const [left, stays] = [connect(t, server), connect(t, server)];
  await stays.execute("CREATE TABLE t (x)");
  await (await left.transaction("write")).execute("INSERT INTO t VALUES (1)");
  left.close();
  assert.deepEqual(await column(stays, "INSERT INTO t VALUES (2) RETURNING (SELECT count(*) FROM t WHERE x = 1)"), [0]);
});

test("a socket needs a token before anything wakes, and keeps to its scope until it is revoked", async (t) => {
  const server = await Server.start(t, { token: TOKEN });
  await assert.rejects(connect(t, server).execute("SELECT 1"), /needs a token/);
  await assert.rejects(connect(t, server, { authToken: "wrong" }).execute("SELECT 1"), /token is wrong/);
  await server.call("POST", "/v1/db", { name: "other" });
  const foreign = await server.call("POST", "/v1/db/other/tokens", {});
  await assert.rejects(connect(t, server, { authToken: foreign.token }).execute("SELECT 1"), /may only/);
  assert.equal(await server.state(), "cold");

  const { id, token } = await server.call("POST", "/v1/db/shop/tokens", { read_only: true });
  const db = connect(t, server, { authToken: token });
  assert.deepEqual(await column(db, "SELECT 1"), [1]);
  await assert.rejects(db.execute("CREATE TABLE t (x)"), { code: "SQLITE_READONLY" });
  await server.call("DELETE", `/v1/db/shop/tokens/${id}`);
  await assert.rejects(db.execute("SELECT 1"), { code: "unauthorized" });
});

for (const way of ["a socket", "HTTP"]) {
  test(`Hrana 3 in Protobuf has every value, request and cursor (${way})`, async (t) => {
    const server = await Server.start(t);
    const client = way === "HTTP" ? hrana.openHttp(server.url, undefined, undefined, undefined, 3) : hrana.openWs(socketUrl(server), undefined, 3);
    t.after(() => client.close());
    client.intMode = "bigint";
    assert.equal(await client.getVersion(), 3);
    const stream = client.openStream();
    const values = [null, -(2n ** 63n), 0.1, "é\0𝄞".repeat(30_000), new Uint8Array([0, 255]).buffer];
    const echo = (way === "HTTP" ? stream : client).storeSql("SELECT ?, ?, ?, ?, :last");
    assert.deepEqual(Array.from((await stream.queryRow([echo, values])).row), values);
    assert.equal((await stream.describe(echo)).paramNames.at(-1), ":last");
    await stream.sequence("CREATE TABLE t (x UNIQUE); BEGIN");
    assert.equal(await stream.getAutocommit(), false);
    assert.equal((await stream.run("INSERT INTO t (rowid, x) VALUES (-7, 0)")).lastInsertRowid, -7n);
    await assert.rejects(stream.run(["SELECT ?", ["x".repeat(way === "HTTP" ? 33 << 20 : 1), 2]]));
    await stream.run("COMMIT");
    await server.untilCold();
    for (const useCursor of [false, true]) {
      const batch = stream.batch(useCursor);
      const failing = batch.step();
      const failed = assert.rejects(failing.run("INSERT INTO t VALUES (0)"), { code: "SQLITE_CONSTRAINT" });
      const skipped = batch.step().condition(hrana.BatchCond.ok(failing)).query("SELECT 1");
      const { and, error, isAutocommit } = hrana.BatchCond;
      const many = batch.step().condition(and(batch, [error(failing), isAutocommit(batch)])).query("SELECT * FROM generate_series(1, 5000)");
      await Promise.all([batch.execute(), failed]);
      assert.deepEqual([await skipped, (await many).rows.length], [undefined, 5000]);
    }
    assert.equal((await stream.query("SELECT randomblob(1000) FROM generate_series(1, 3000)")).rows.length, 3000);
  });
}

test("Hrana 3 in JSON has cursors, and a message that is no Hrana closes its socket with the cause", async (t) => {
  const server = await Server.start(t);
  const WebSocket = require("ws");
  const socket = new WebSocket(socketUrl(server), "hrana3");
  const answers = [];
  socket.on("message", (text) => answers.push(JSON.parse(text)));
  await once(socket, "open");
  socket.send('{"type": "hello"}');
  [
    { type: "open_stream", stream_id: 1 },
    { type: "open_cursor", stream_id: 1, cursor_id: 5, batch: { steps: [{ stmt: { sql: "SELECT hex(zeroblob(50000))" } }] } },
    { type: "fetch_cursor", cursor_id: 5, max_count: 9 },
    { type: "execute", stream_id: 2, stmt: { sql: "SELECT 1" } },
  ].forEach((request, id) => socket.send(JSON.stringify({ type: "request", request_id: id, request })));
  await eventually("all are answered", () => answers.length === 5);
  const to = (id) => answers.find((answer) => answer.request_id === id);
  const { entries, done } = to(2).response;
  assert.deepEqual([entries.map(({ type }) => type), entries[1].row[0].value.length, done], [["step_begin", "row", "step_end"], 100_000, true]);
  assert.match(to(3).error.message, /stream 2 is not open/);
  socket.send("nonsense");
  const [code, reason] = await once(socket, "close");
  assert.deepEqual([code, /not a Hrana request/.test(reason)], [1002, true]);

  const stranger = new WebSocket(socketUrl(server), "hrana2");
  await once(stranger, "open");
  stranger.send("x".repeat(1 << 20));
  assert.equal((await once(stranger, "close"))[0], 1009);
});

test("a host name under the domain stands for a branch", async (t) => {
  const server = await Server.start(t, { flags: ["--sql-domain", "db.example.com"] });
  const [address, port] = server.sql.split(":");
  const call = async (host, route, sql) => {
    const request = http.request({ host: address, port, path: route, method: sql ? "POST" : "GET", headers: { host } });
    const [response] = await once(request.end(sql && JSON.stringify({ stmt: { sql } })), "response");
    return [response.statusCode, Buffer.concat(await response.toArray()).toString()];
  };
  assert.equal((await call("shop.db.example.com", "/v1/execute", "CREATE TABLE t AS SELECT 'parent' AS x"))[0], 200);
  await server.call("POST", "/v1/db/shop/branches", { name: "pr-7" });
  assert.equal((await call("Shop__PR-7.db.example.com:80", "/v1/execute", "UPDATE t SET x = 'child'"))[0], 200);
  assert.match((await call("pr-7.shop.db.example.com", "/dump"))[1], /VALUES\('child'\)/);
  assert.match((await call("shop.db.example.com", "/dump?preserve_row_ids=true"))[1], /VALUES\('parent'\)/);
  assert.deepEqual(await call("shop.db.example.com", "/health"), [200, ""]);
  assert.match((await call("shop.db.example.com", "/version"))[1], /^dormouse /);
  assert.equal((await call("shop.example.com", "/dump"))[0], 403);
  assert.equal((await call("nope.db.example.com", "/dump"))[0], 404);
});

test("an embedded replica is refused in words that reach its user", async (t) => {
  const server = await Server.start(t);
  const open = async () => createClient({ url: `file:${path.join(server.folder, "replica.db")}`, syncUrl: server.url }).sync();
  await assert.rejects(open, /no embedded replicas; remove syncUrl/);
});
