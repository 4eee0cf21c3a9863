// Runs `dormouse serve` for a test.

const { spawn } = require("node:child_process");
const { randomUUID } = require("node:crypto");
const { once } = require("node:events");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");
const { setTimeout: sleep } = require("node:timers/promises");

const DEADLINE_MS = 60_000;

/** @param {string} name @returns {string} */
function required(name) {
  if (!process.env[name]) throw new Error(`${name} is not set; run .ci/run clients`);
  return process.env[name];
}

/** @param {string} what @param {() => unknown} condition */
async function eventually(what, condition) {
  const deadline = Date.now() + DEADLINE_MS;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
    await sleep(20);
  }
}

/** A server with the database `shop`. */
class Server {
  /**
   * @param {import("node:test").TestContext} t ends the server when it ends
   * @param {{store?: "folder" | "memory" | "s3", token?: string, flags?: string[]}} options
   */
  static async start(t, { store = "folder", token, flags = [] } = {}) {
    const server = new Server();
    server.folder = fs.mkdtempSync(path.join(os.tmpdir(), "dormouse-"));
    server.store = store === "s3" ? `${required("DORMOUSE_TEST_S3")}/${randomUUID()}` : { folder: "store", memory: "memory://" }[store];
    Object.assign(server, { token, flags });
    t.after(async () => {
      await server.kill();
      for (const worker of server.workers()) process.kill(worker, "SIGKILL");
      fs.rmSync(server.folder, { recursive: true });
    });
    await server.launch("127.0.0.1:0");
    await server.call("POST", "/v1/db", { name: "shop" });
    return server;
  }

  get url() {
    return `http://${this.sql}/db/shop/main/`;
  }

  /** @param {string} sqlAddress */
  async launch(sqlAddress) {
    const args = ["serve", "--store", this.store, "--cache-dir", "cache"];
    args.push("--listen", "127.0.0.1:0", "--sql-listen", sqlAddress);
    args.push("--idle-timeout", "500ms", "--drain-deadline", "500ms", "--lease-ttl", "4s", ...this.flags);
    const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith("DORMOUSE_")));
    env.TMPDIR = this.folder;
    if (this.token) env.DORMOUSE_TOKEN = this.token;
    this.child = spawn(required("DORMOUSE_TEST_BINARY"), args, { cwd: this.folder, env });
    this.exited = once(this.child, "exit");
    let output = "";
    for (const pipe of [this.child.stdout, this.child.stderr]) pipe.on("data", (text) => (output += text));
    await eventually("serve prints its addresses", () => {
      if (this.child.exitCode !== null) throw new Error(`serve exited: ${output}`);
      this.control = output.match(/control API +http:\/\/(\S+)\n/)?.[1];
      this.sql = output.match(/SQL +http:\/\/(\S+)\n/)?.[1];
      return this.control && this.sql;
    });
  }

  async kill() {
    this.child?.kill("SIGKILL");
    await this.exited;
  }

  /** The ids of the live workers that its servers have given a branch. @returns {number[]} */
  workers() {
    const list = path.join(this.folder, `dormouse-workers-${process.geteuid()}`);
    const names = fs.existsSync(list) ? fs.readdirSync(list) : [];
    const ids = names.map((name) => JSON.parse(fs.readFileSync(path.join(list, name), "utf8")).process.pid);
    // Another process may have been given the id of one that has ended.
    const isOurs = (cwd) => fs.existsSync(cwd) && fs.realpathSync(cwd) === fs.realpathSync(this.folder);
    return ids.filter((id) => isOurs(`/proc/${id}/cwd`));
  }

  /** `kill -9`, wipe the cache, and start again on the same SQL port. */
  async crashAndRestart() {
    await this.kill();
    fs.rmSync(path.join(this.folder, "cache"), { recursive: true, force: true });
    await this.launch(this.sql);
  }

  /** Calls the control API. @param {string} method @param {string} route @param {object} [body] */
  async call(method, route, body) {
    const headers = { "content-type": "application/json", authorization: `Bearer ${this.token ?? ""}` };
    const response = await fetch(`http://${this.control}${route}`, { method, headers, body: JSON.stringify(body) });
    if (!response.ok) throw new Error(`${method} ${route}: ${response.status} ${await response.text()}`);
    return response.status === 204 ? null : response.json();
  }

  /** @returns {Promise<string>} */
  async state() {
    return (await this.call("GET", "/v1/db/shop/main/status")).state;
  }

  async untilCold() {
    await eventually("shop is cold", async () => (await this.state()) === "cold");
  }
}

module.exports = { Server, eventually, required };
