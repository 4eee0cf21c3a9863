// Opens the dashboard in the Chromium on the PATH.

const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"];

function launch() {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  return chromium.launch({ executablePath, args: QUIET });
}

/** A page that fails its test if it throws, opens an alert, breaks its policy, or calls another server. */
async function open(t, server, options = {}) {
  const browser = await launch();
  const page = await browser.newPage({ viewport: { width: 1280, height: 820 }, ...options });
  const [origin, faults, requests] = [`http://${server.control}`, [], []];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("dialog", (dialog) => faults.push(dialog.message()));
  page.on("console", (line) => /Content.Security|Trusted/.test(line.text()) && faults.push(line.text()));
  page.on("request", (request) => requests.push(request.url()));
  t.after(async () => {
    await browser.close();
    assert.deepEqual([...faults, ...requests.filter((url) => !url.startsWith(origin))], []);
  });
  await page.goto(origin);
  return { page, requests };
}

const tenant = (number) => `tenant-${String(number).padStart(6, "0")}`;

/** Creates the databases `tenant(from)` up to `tenant(to)`. */
async function createTenants(server, from, to) {
  const work = async () => {
    while (from < to) await server.call("POST", "/v1/db", { name: tenant(from++) });
  };
  await Promise.all(Array.from({ length: 16 }, work));
}

/** Runs statements on `target`, as the admin. */
async function sql(server, target, text) {
  const body = JSON.stringify({ requests: [{ type: "sequence", sql: text }, { type: "close" }] });
  const headers = { authorization: `Bearer ${server.token}` };
  const { results } = await (await fetch(`http://${server.sql}/db/${target}/v2/pipeline`, { method: "POST", headers, body })).json();
  assert.equal(results[0].type, "ok", JSON.stringify(results));
}

module.exports = { createTenants, launch, open, sql, tenant };
