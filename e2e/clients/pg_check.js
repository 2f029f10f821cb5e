// node-postgres, which sends every argument as text of no type, and its pool.
const assert = require("node:assert/strict");
const { Pool } = require("pg");
const { move, run, times } = require("./checks");

run(async () => {
  const pool = new Pool({ connectionString: process.env.URI });
  const row = {
    i: "-9223372036854775808",
    r: 0.1,
    n: "1234.50",
    f: true,
    t: "007",
    b: Buffer.from([0, 255]),
    d: new Date(2024, 1, 29),
    ts: new Date(2026, 1, 3, 4, 5, 6, 789),
    tz: new Date("2026-02-03T04:05:06Z"),
    u: "00000000-0000-0000-0000-0000000001e5",
    j: { a: [1, null] },
  };
  const marks = Object.keys(row).map((_, place) => `$${place + 1}`);
  const text = `INSERT INTO kinds (${Object.keys(row)}) VALUES (${marks}) RETURNING *`;
  const client = await pool.connect();
  await client.query("BEGIN");
  const inserted = await client.query({ name: "insert", text, values: Object.values(row) });
  assert.deepEqual(inserted.rows, [{ id: "1", ...row }]);
  await move();
  await client.query("COMMIT");
  await assert.rejects(client.query({ name: "insert", values: Object.values(row) }), { code: "23505" });
  client.release();

  const query =
    "SELECT count(*)::int, max(r) * $2 AS twice FROM kinds WHERE f = $1 AND id + 0 > $3 AND tz = $4";
  assert.deepEqual((await pool.query(query, [true, 2, 0, row.tz])).rows, [{ count: 1, twice: 0.2 }]);

  await times(100, async () => {
    const client = await pool.connect();
    await client.query("BEGIN");
    const { rows } = await client.query("SELECT n FROM counter FOR UPDATE");
    await client.query("UPDATE counter SET n = $1", [Number(rows[0].n) + 1]);
    await client.query("COMMIT");
    client.release();
  });
  await pool.end();
});
