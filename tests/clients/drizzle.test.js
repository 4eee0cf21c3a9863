// A Drizzle project, whose only link to Dormouse is a URL and a token.

const assert = require("node:assert/strict");
const { execFile } = require("node:child_process");
const fs = require("node:fs");
const path = require("node:path");
const { test } = require("node:test");
const { promisify } = require("node:util");
const { eq } = require("drizzle-orm");
const { drizzle } = require("drizzle-orm/libsql");
const { Server, required } = require("./server.js");

const CONFIG = `module.exports = {
  dialect: "sqlite",
  schema: "./schema.js",
  dbCredentials: { url: process.env.URL + "?authToken=" + process.env.TOKEN },
};`;

const schema = (itemRule, more) => `
const { integer, sqliteTable, text } = require("drizzle-orm/sqlite-core");
const users = sqliteTable("users", { id: integer().primaryKey({ autoIncrement: true }), name: text().notNull().unique() });
const orders = sqliteTable("orders", {
  id: integer().primaryKey(),
  user: integer().references(() => users.id, { onDelete: "cascade" }),
  item: text()${itemRule},
  ${more}
});
module.exports = { users, orders };`;

/** Makes a project, and gives a function that runs drizzle-kit's commands on it with a schema. */
function project(server, commands) {
  const folder = path.join(server.folder, "project");
  fs.mkdirSync(folder);
  fs.symlinkSync(required("NODE_PATH"), path.join(folder, "node_modules"));
  fs.writeFileSync(path.join(folder, "drizzle.config.js"), CONFIG);

  return async ({ url, authToken }, source) => {
    const file = path.join(folder, "schema.js");
    fs.writeFileSync(file, source);
    const options = { cwd: folder, env: { ...process.env, URL: url, TOKEN: authToken } };
    for (const command of commands) await promisify(execFile)("node_modules/.bin/drizzle-kit", [command], options);
    delete require.cache[fs.realpathSync(file)];
    return require(file);
  };
}

const library = (nameRule) => `
const { integer, sqliteTable, text } = require("drizzle-orm/sqlite-core");
const shelf = sqliteTable("shelf", { id: integer().primaryKey(), name: text()${nameRule} });
const book = sqliteTable("book", { shelf: integer().references(() => shelf.id, { onDelete: "cascade" }) });
module.exports = { shelf, book };`;

test("drizzle-kit push rebuilds a table, and its children keep their rows", { timeout: 180_000 }, async (t) => {
  const server = await Server.start(t, { token: "the-admin-secret" });
  const [push, connection] = [project(server, ["push"]), { url: server.url, authToken: server.token }];
  const { shelf, book } = await push(connection, library(""));
  const db = drizzle({ connection });
  await db.insert(shelf).values({ id: 1, name: "poetry" });
  await db.insert(book).values([{ shelf: 1 }, { shelf: 1 }, { shelf: 1 }]);

  await push(connection, library(`.default("unnamed")`));
  assert.deepEqual(await db.all("INSERT INTO shelf (id) VALUES (2) RETURNING name"), [{ name: "unnamed" }]);
  assert.equal(await db.$count(book), 3);
  await assert.rejects(db.insert(book).values({ shelf: 9 }), ({ cause }) => /FOREIGN KEY/.test(cause.message));
  await db.delete(shelf);
  assert.equal(await db.$count(book), 0);
});

test("Drizzle migrates, writes, sleeps, wakes, and migrates a branch", { timeout: 180_000 }, async (t) => {
  const server = await Server.start(t, { token: "the-admin-secret" });
  const migrate = project(server, ["generate", "migrate"]);
  const tokenFor = async (scope) => (await server.call("POST", "/v1/db/shop/tokens", scope)).token;

  const main = { url: server.url, authToken: await tokenFor({ branch: "main" }) };
  const { users, orders } = await migrate(main, schema("", ""));
  const db = drizzle({ connection: main });
  await db.transaction(async (tx) => {
    const [{ id }] = await tx.insert(users).values({ name: "first" }).returning();
    await tx.insert(orders).values(["tea", "cake"].map((item) => ({ user: id, item })));
  });
  await assert.rejects(db.insert(users).values({ name: "first" }), ({ cause }) => /UNIQUE/.test(cause.message));

  await server.untilCold();
  const bought = () => db.select({ name: users.name, item: orders.item }).from(orders).innerJoin(users, eq(users.id, orders.user));
  const both = ["tea", "cake"].map((item) => ({ name: "first", item }));
  assert.deepEqual(await bought(), both);

  await server.call("POST", "/v1/db/shop/branches", { name: "pr-7" });
  const branch = { url: server.url.replace("main", "pr-7"), authToken: await tokenFor({ manage_prefix: "pr-" }) };
  // The first makes the table again, and the second adds to it.
  await migrate(branch, schema(".notNull()", ""));
  const next = await migrate(branch, schema(".notNull()", "price: integer().default(3),"));
  const copy = drizzle({ connection: branch });
  await copy.delete(next.orders).where(eq(next.orders.item, "tea"));
  assert.deepEqual(await copy.select().from(next.orders), [{ id: 2, user: 1, item: "cake", price: 3 }]);
  await assert.rejects(copy.insert(next.orders).values({ item: null }), ({ cause }) => /NOT NULL/.test(cause.message));

  assert.deepEqual(await bought(), both);
  assert.deepEqual(await db.all("SELECT name FROM pragma_table_info('orders')"), ["id", "user", "item"].map((name) => ({ name })));
});

test("dormouse migrate takes over from drizzle-kit, and reruns nothing", { timeout: 180_000 }, async (t) => {
  const server = await Server.start(t, { token: "the-admin-secret" });
  const commands = ["generate", "migrate"];
  const [kit, connection] = [project(server, commands), { url: server.url, authToken: server.token }];
  const { shelf, book } = await kit(connection, library(""));
  const db = drizzle({ connection });
  await db.insert(shelf).values({ id: 1, name: "poetry" });
  await db.insert(book).values({ shelf: 1 });
  commands.pop();
  await kit(connection, library(".notNull()"));
  await server.call("POST", "/v1/db", { name: "empty" });

  const env = { DORMOUSE_URL: `http://${server.control}`, DORMOUSE_TOKEN: server.token };
  const dormouse = (...args) => promisify(execFile)(required("DORMOUSE_TEST_BINARY"), args, { cwd: server.folder, env });
  assert.equal((await dormouse("migrate", "project/drizzle")).stdout, "Migrated 2 databases\n");
  assert.equal((await dormouse("diff", "shop", "empty")).stdout, "");
  assert.deepEqual(await db.select().from(book), [{ shelf: 1 }]);
  await assert.rejects(db.insert(shelf).values({ id: 2, name: null }));
});
