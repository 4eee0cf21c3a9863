// Pages of other origins, against the data port.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const http = require("node:http");
const { test } = require("node:test");
const { Server } = require("../clients/server.js");
const { launch } = require("./browser.js");

async function site(t) {
  const server = http.createServer((_, response) => response.end("<!doctype html><title>An application</title>"));
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

/** Runs in the page. */
async function tryEachWay({ url, control, token }) {
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/json" };
  const body = JSON.stringify({ stmt: { sql: "SELECT 42" } });
  const overHttp = fetch(`${url}v1/execute`, { method: "POST", headers, body }).then(async (answer) => (await answer.json()).result.rows[0][0].value);
  const overSocket = new Promise((resolve, reject) => {
    const socket = new WebSocket(url.replace("http", "ws"), "hrana2");
    socket.onopen = () => socket.send(JSON.stringify({ type: "hello", jwt: token }));
    socket.onmessage = ({ data }) => resolve(JSON.parse(data).type);
    socket.onerror = reject;
  });
  const controlApi = fetch(`http://${control}/v1/db`, { headers }).then(({ status }) => status);
  return Promise.all([overHttp, overSocket, controlApi].map((way) => way.catch(() => "refused")));
}

for (const token of ["open-sesame-0123456789", undefined]) {
  test(`only an allowed origin reaches the data port, and none the control API (${token ? "with a" : "no"} token)`, async (t) => {
    const [allowed, other] = [await site(t), await site(t)];
    const server = await Server.start(t, { token, flags: ["--allowed-origins", `https://example.com, ${allowed}/`] });
    const browser = await launch();
    t.after(() => browser.close());
    const from = async (origin) => {
      const page = await browser.newPage();
      await page.goto(origin);
      return page.evaluate(tryEachWay, { url: server.url, control: server.control, token });
    };
    assert.deepEqual(await from(other), ["refused", "refused", "refused"]);
    assert.equal(await server.state(), "cold");
    assert.deepEqual(await from(allowed), ["42", "hello_ok", "refused"]);
  });
}
