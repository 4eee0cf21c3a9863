// Waits until the branch has gone Cold under a default node-postgres pool, and uses the pool again.
const assert = require("node:assert/strict");
const { setTimeout } = require("node:timers/promises");
const { Pool } = require("pg");

async function main() {
  const pool = new Pool({ connectionString: process.argv[2] });
  let connections = 0;
  pool.on("connect", () => connections++);
  const numbers = [1, 2, 3, 4];
  const echo = async (number) => (await pool.query({ name: "echo", text: "SELECT $1::int AS n", values: [number] })).rows[0].n;
  assert.deepEqual(await Promise.all(numbers.map(echo)), numbers);
  while ((await (await fetch(process.env.STATUS_URL)).json()).state !== "cold") await setTimeout(20);
  assert.deepEqual(await Promise.all(numbers.map(echo)), numbers);
  assert.equal(connections, numbers.length);
  await pool.end();
  console.log("ok");
}

main();
