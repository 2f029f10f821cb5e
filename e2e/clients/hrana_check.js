// Hrana 2 and 3, over HTTP and WebSocket, in JSON and Protobuf, through libSQL's own low-level client. Requests
// over HTTP take turns between LIBSQL_URL and OTHER_LIBSQL_URL.
const assert = require("node:assert/strict");
const hrana = require("@libsql/hrana-client");
const { WebSocket } = require("ws");
const { move, run } = require("./checks");

const { LIBSQL_URL, OTHER_LIBSQL_URL, AUTH_TOKEN } = process.env;

function overHttp(version, route) {
  let turn = 0;
  const send = async (request) => {
    const path = new URL(request.url).pathname;
    if (!`${path}/`.startsWith(`/${route}/`)) return new Response("", { status: 404 });
    const body = request.method === "POST" ? await request.arrayBuffer() : undefined;
    const base = [LIBSQL_URL, OTHER_LIBSQL_URL][turn++ % 2];
    // This client has no JSON mode for version 3, whose JSON takes in that of version 2.
    const target = route === "v2" && turn % 3 === 0 ? path.replace("v2", "v3") : path;
    return fetch(base + target, { method: request.method, headers: request.headers, body });
  };
  return hrana.openHttp(LIBSQL_URL, AUTH_TOKEN, send, undefined, version);
}

const overSocket = (protocol) =>
  new hrana.WsClient(new WebSocket(LIBSQL_URL.replace("http", "ws"), protocol), AUTH_TOKEN);

async function check(client, version) {
  assert.equal(await client.getVersion(), version);
  client.intMode = "bigint";
  const stream = client.openStream();
  const value = async (sql) => (await stream.queryValue(sql)).value;
  const echo = (client instanceof hrana.WsClient ? client : stream).storeSql("SELECT ?");
  await stream.sequence("PRAGMA foreign_keys = OFF; CREATE TEMP TABLE own (n); INSERT INTO own VALUES (7)");
  await stream.run("BEGIN");
  await stream.run("UPDATE counter SET n = n + 20");
  await move();
  for (const given of [2n ** 63n - 1n, -0.5, "é\0", Uint8Array.of(0, 255).buffer, null]) {
    assert.deepEqual(await value([echo, [given]]), given);
  }
  if (version === 3) assert.equal(await stream.getAutocommit(), false);
  await stream.run("COMMIT");
  assert.deepEqual([await value("SELECT n FROM own"), await value("PRAGMA foreign_keys")], [7n, 0n]);
  const described = await stream.describe("SELECT i AS x FROM kinds WHERE t = :t");
  assert.deepEqual([described.paramNames, described.columns], [[":t"], [{ name: "x", decltype: "BIGINT" }]]);

  const batch = stream.batch(version === 3);
  const [failing, many] = [batch.step(), batch.step()];
  const results = [
    assert.rejects(failing.run("SELECT * FROM missing"), /no such table/),
    many.query(
      "WITH RECURSIVE r (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r LIMIT 30000) SELECT n, zeroblob(40) FROM r",
    ),
    batch.step().condition(hrana.BatchCond.ok(failing)).run("DELETE FROM counter"),
    batch.step().condition(hrana.BatchCond.error(failing)).queryValue("SELECT 'else'"),
  ];
  await batch.execute();
  const [, { rows }, skipped, otherwise] = await Promise.all(results);
  assert.deepEqual(
    [rows.length, rows.at(-1).n, skipped, otherwise.value],
    [30000, 30000n, undefined, "else"],
  );
  assert.equal(await value("SELECT n FROM own"), 7n);
  stream.closeGracefully();
  client.close();
}

// It shuts this address out of the cell for a while, so it comes last.
async function checkStrangers() {
  const member = overSocket("hrana3");
  const stream = member.openStream();
  await stream.run("BEGIN");
  const stranger = new WebSocket(LIBSQL_URL.replace("http", "ws"), "hrana3");
  const answers = [];
  stranger.on("open", () => stranger.send(`{"type":"hello","jwt":"${"x".repeat(40 << 20)}"}`));
  stranger.on("message", (answer) => answers.push(answer)).on("error", () => {});
  await new Promise((resolve) => stranger.on("close", resolve));
  assert.deepEqual(answers, []);
  const guess = { method: "POST", headers: { authorization: `Bearer ${AUTH_TOKEN}x` }, body: "{}" };
  await Promise.all(Array.from({ length: 60 }, () => fetch(`${LIBSQL_URL}/v2/pipeline`, guess)));
  await stream.run("COMMIT");
  member.close();
}

run(async () => {
  await check(overHttp(2, "v2"), 2);
  await check(overHttp(3, "v3-protobuf"), 3);
  await check(overSocket("hrana2"), 2);
  await check(overSocket("hrana3"), 3);
  await check(overSocket("hrana3-protobuf"), 3);
  await checkStrangers();
});
