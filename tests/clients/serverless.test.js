// `@tursodatabase/serverless` against the binary. At any HTTP error it drops its baton, and goes on in a new stream.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const { test: nodeTest } = require("node:test");
const { connect } = require("@tursodatabase/serverless");
const { Server, eventually } = require("./server.js");

const test = (name, body) => nodeTest(name, { timeout: 180_000 }, body);
const ENDLESS = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT count(*) FROM n";
const ADMIN = "the-admin-secret";

/** A server, and a connection whose open transaction has inserted a row. */
async function begin(t, flags = []) {
  const server = await Server.start(t, { token: ADMIN, flags: ["--idle-timeout", "1h", ...flags] });
  const { id, token } = await server.call("POST", "/v1/db/shop/tokens", {});
  const db = connect({ url: server.url, authToken: token });
  await db.exec("CREATE TABLE t (x); BEGIN");
  await db.run("INSERT INTO t VALUES (1)");
  const committed = () => connect({ url: server.url, authToken: ADMIN }).all("SELECT x FROM t");
  return { server, db, id, committed };
}

async function assertLostUntilRollback(db, committed) {
  assert.equal(db.inTransaction, true);
  await assert.rejects(db.run("INSERT INTO t VALUES (2)"), { code: "transaction_lost" });
  await assert.rejects(db.exec("INSERT INTO t VALUES (3)"), { code: "transaction_lost" });
  await db.exec("ROLLBACK");
  assert.deepEqual([db.inTransaction, await committed()], [false, []]);
}

test("no statement commits after the writer dies in the middle of a transaction's", async (t) => {
  const { server, db, committed } = await begin(t, ["--launcher", "process"]);
  const [worker] = server.workers();
  const cpuTicks = () => Number(fs.readFileSync(`/proc/${worker}/stat`, "utf8").split(") ")[1].split(" ")[11]);
  const before = cpuTicks();
  const interrupted = assert.rejects(db.all(ENDLESS), { code: "transaction_lost" });
  await eventually("the statement runs", () => cpuTicks() > before + 20);
  process.kill(worker, "SIGKILL");
  await interrupted;
  await assertLostUntilRollback(db, committed);
});

test("nor after its token could not be checked, in an outage of the store", async (t) => {
  const { server, db, committed } = await begin(t);
  const store = path.join(server.folder, "store");
  fs.renameSync(store, `${store}.away`);
  await eventually("the token's list is too old", () => db.all("SELECT 1").then(() => false, () => true));
  fs.renameSync(`${store}.away`, store);
  await assertLostUntilRollback(db, committed);
});

test("nor after its token was revoked, and it is given another", async (t) => {
  const { server, db, id, committed } = await begin(t);
  await server.call("DELETE", `/v1/db/shop/tokens/${id}`);
  await assert.rejects(db.run("INSERT INTO t VALUES (2)"), { code: "unauthorized", message: /revoked/ });
  db.config.authToken = ADMIN;
  await assertLostUntilRollback(db, committed);
});

test("a request that is too large or malformed fails alone, and its transaction goes on", async (t) => {
  const { db, committed } = await begin(t);
  await assert.rejects(db.run("INSERT INTO t VALUES (?)", "x".repeat(33 << 20)), { code: "too_large" });
  await assert.rejects(db.batch([{ sql: "INSERT INTO t VALUES (?)", args: ["\ud800"] }]), { code: "invalid_argument" });
  await db.run("INSERT INTO t VALUES (2)");
  assert.deepEqual(await committed(), []);
  await db.exec("COMMIT");
  assert.deepEqual(await committed(), [{ x: 1 }, { x: 2 }]);
});

test("blobs of each length and a batch's stats arrive", async (t) => {
  const { db } = await begin(t);
  for (const length of [0, 1, 2, 3, 16]) {
    const blob = Buffer.alloc(length, 0xfe);
    assert.deepEqual(await db.all("SELECT ? AS blob", [blob]), [{ blob }]);
  }
  const [insert, select] = await db.batch(["INSERT INTO t VALUES (2), (3)", "SELECT x FROM t"]);
  assert.deepEqual([insert.rowsWritten, select.rowsRead, select.queryDurationMs > 0], [2, 3, true]);
});
