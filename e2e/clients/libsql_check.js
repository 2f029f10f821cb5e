// @libsql/client over HTTP and WebSocket, and Drizzle on top of it.
const assert = require("node:assert/strict");
const { createClient } = require("@libsql/client/web");
const { eq } = require("drizzle-orm");
const { migrate } = require("drizzle-orm/libsql/migrator");
const { drizzle } = require("drizzle-orm/libsql/web");
const { integer, sqliteTable, text } = require("drizzle-orm/sqlite-core");
const { move, run, times } = require("./checks");

const users = sqliteTable("users", {
  id: integer().primaryKey(),
  name: text().notNull(),
  seen: integer({ mode: "timestamp" }),
});

async function plain(client) {
  const args = { i: -(2n ** 63n), r: 0.1, t: "Kraków ✓", b: Uint8Array.of(0, 255).buffer };
  const transaction = await client.transaction("write");
  const inserted = await transaction.execute({
    sql: "INSERT INTO kinds (i, r, t, b) VALUES (:i, $r, @t, :b)",
    args,
  });
  assert.equal(inserted.rowsAffected, 1);
  await move();
  await transaction.commit();
  const found = await client.execute("SELECT i, r, t, b FROM kinds WHERE id = ?", [inserted.lastInsertRowid]);
  assert.deepEqual({ ...found.rows[0] }, args);
  assert.deepEqual(found.columnTypes, ["BIGINT", "DOUBLE PRECISION", "TEXT", "BYTEA"]);

  const clash = ["INSERT INTO kinds (t) VALUES ('a')", "INSERT INTO kinds (t) VALUES ('a')"];
  await assert.rejects(client.batch(clash, "write"), { code: /^SQLITE_CONSTRAINT/ });
  await assert.rejects(client.batch(["DELETE FROM kinds"], "read"), { code: /^SQLITE_READONLY/ });
  const [count] = await client.batch(["SELECT count(*) AS n FROM kinds"], "read");
  assert.equal(count.rows[0].n, 1n);
  await client.executeMultiple("PRAGMA journal_mode = WAL; DELETE FROM kinds; VACUUM;");

  await times(50, async () => {
    const transaction = await client.transaction("write");
    const { rows } = await transaction.execute("SELECT n FROM counter");
    await transaction.execute({ sql: "UPDATE counter SET n = ?", args: [rows[0].n + 1n] });
    await transaction.commit();
  });
}

async function orm(client) {
  const db = drizzle(client);
  await migrate(db, { migrationsFolder: `${__dirname}/migrations` });
  const seen = new Date("2026-02-03T04:05:06Z");
  await db.transaction(async (outer) => {
    await outer.insert(users).values({ id: 7, name: "kept", seen });
    const nested = outer.transaction(async (inner) => {
      await inner.update(users).set({ name: "lost" });
      await move();
      inner.rollback();
    });
    await assert.rejects(nested, /Rollback/);
  });
  const [deleted] = await db.batch([db.delete(users).where(eq(users.id, 7)).returning()]);
  assert.deepEqual(deleted, [{ id: 7, name: "kept", seen }]);
  assert.equal((await db.select().from(users)).length, 1);
}

run(async () => {
  for (const url of [process.env.LIBSQL_URL, process.env.LIBSQL_URL.replace("http", "ws")]) {
    const config = { url, authToken: process.env.AUTH_TOKEN };
    const clients = [{ intMode: "bigint" }, {}, { authToken: "acme_0123456789abcdef" }].map((own) =>
      createClient({ ...config, ...own }),
    );
    await plain(clients[0]);
    await orm(clients[1]);
    await assert.rejects(clients[2].execute("SELECT 1"), /token is missing or wrong|401/);
    for (const client of clients) client.close();
  }
});
