// Times the dashboard at 100 databases and at 100,000, and takes the README's screenshot.

const { test } = require("node:test");
const { Server } = require("../clients/server.js");
const { createTenants, open, sql, tenant } = require("./browser.js");

const ROUNDS = 9;

/** The median milliseconds until the first page, a search's result and a tree are drawn. */
async function measure(page) {
  const steps = {
    load: () => page.reload().then(() => page.locator("#databases").getByText(tenant(0)).waitFor()),
    search: () => page.getByRole("searchbox").fill(tenant(99)).then(() => page.locator("#databases").getByText(tenant(99)).click()),
    tree: () => page.getByRole("button", { name: "Start main" }).waitFor(),
  };
  const times = { load: [], search: [], tree: [] };
  for (let round = 0; round < ROUNDS; round++) {
    await page.evaluate(() => (location.hash = ""));
    for (const [name, step] of Object.entries(steps)) {
      const began = performance.now();
      await step();
      times[name].push(performance.now() - began);
    }
  }
  return Object.fromEntries(Object.entries(times).map(([name, all]) => [name, Math.round(all.sort((a, b) => a - b)[ROUNDS >> 1])]));
}

for (const store of ["memory", "folder"]) {
  test(`100,000 databases against 100, in ${store}`, async (t) => {
    const server = await Server.start(t, { store });
    await createTenants(server, 0, 100);
    const { page } = await open(t, server);
    const few = await measure(page);
    await createTenants(server, 100, 100_000);
    const many = await measure(page);
    for (const step in few) console.log(`${store} ${step}: ${many[step]} ms against ${few[step]} ms, ${(many[step] / few[step]).toFixed(2)}`);
  });
}

test("the screenshot", async (t) => {
  const server = await Server.start(t, { flags: ["--idle-timeout", "1m"] });
  const fill = (rows) => `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT ${rows}) INSERT INTO t SELECT randomblob(900) FROM n`;
  await createTenants(server, 0, 300);
  for (let number = 0; number < 300; number++) {
    await sql(server, `${tenant(number)}/main`, `CREATE TABLE t (v); ${fill(20)}`);
    if (number % 4) await server.call("POST", `/v1/db/${tenant(number)}/main/stop`);
  }
  await sql(server, "shop/main", `CREATE TABLE t (v); ${fill(9000)}`);
  for (const [name, from, rows] of [["staging", "main", 4000], ["pr-7", "staging", 900], ["pr-8", "staging", 0], ["reports", "main", 0]]) {
    await server.call("POST", "/v1/db/shop/branches", { name, from });
    if (rows) await sql(server, `shop/${name}`, fill(rows));
  }
  await server.call("PATCH", "/v1/db/shop/branches/reports", { access: "read-only" });
  await server.call("POST", "/v1/db/shop/staging/stop");
  const { page } = await open(t, server);
  await page.locator("#databases").getByText("shop").click();
  for (const text of ["reports", "cores", "On average"]) await page.getByText(text).first().waitFor();
  await page.screenshot({ path: "docs/images/dashboard.png" });
});
