// Uses the database at the URL it is given as a node-postgres application would, with no retry.
const assert = require("node:assert/strict");
const { Pool } = require("pg");

async function main() {
  const pool = new Pool({ connectionString: process.argv[2], max: 8 });
  const numbers = Array.from({ length: 32 }, (_, number) => number);
  const echoes = await Promise.all(numbers.map((number) => pool.query("SELECT $1::int AS n", [number])));
  assert.deepEqual(echoes.map(({ rows }) => rows[0].n), numbers);
  await pool.query("CREATE TABLE nodes (id int PRIMARY KEY)");
  const insert = (id) => pool.query({ name: "insert", text: "INSERT INTO nodes VALUES ($1)", values: [id] });
  await Promise.all(numbers.map(insert));
  await assert.rejects(insert(1), { code: "23505" });
  await pool.end();
  console.log("ok");
}

main();
