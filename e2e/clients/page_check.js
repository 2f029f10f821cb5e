// The web page in Chromium: first over a real system, and then over answers that would be slow to bring about.
const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const address = process.argv[2];
const MARKUP = "<img src=x onerror=alert(1)>";

function crowd() {
  const cells = (node) => Array.from({ length: 5000 }, (_, n) => ({ name: `tenant-${node}-${n}` }));
  const nodes = [0, 1].map((n) => ({ name: `node-${n}`, cpu: null, trouble: MARKUP, cells: cells(n) }));
  nodes[0].cells[0].name = MARKUP;
  const move = { cell: "tenant-1-4000", from: "node-1", to: MARKUP, step: "Copying", holdMicros: null };
  return { nodes, moves: [{ ...move, bytes: 1, totalBytes: 4 }], decisions: [{ atMillis: 0, text: MARKUP }] };
}

async function check(page) {
  const requested = [];
  page.on("request", (request) => requested.push(`${request.method()} ${new URL(request.url()).origin}`));
  page.on("pageerror", assert.fail);
  await page.goto(address);
  await page.locator(".cell.busy", { hasText: "busy" }).waitFor();
  const heights = await page.evaluate(() =>
    [".cell.busy", ".cell:not(.busy)"].map((kind) => document.querySelector(kind).offsetHeight),
  );
  assert.ok(heights[0] > heights[1], `${heights}`);
  await page.locator("#moves", { hasText: /quiet dev-. → dev-.Done, by IterativeCopy/ }).waitFor();
  await page.locator("#decisions", { hasText: /place busy: .* fewest cells/ }).waitFor();

  await page.route("**/v1/overview", (route) => route.fulfill({ json: crowd() }));
  await page.getByText("10,000 cells").waitFor();
  assert.equal(await page.locator(".cell").count(), 121);
  assert.equal(await page.locator(".cell.moving").textContent(), "tenant-1-4000");
  assert.equal(await page.getByText(MARKUP).count(), 5);
  assert.equal(await page.locator("img").count(), 0);
  await page.getByLabel("Find a cell").fill("tenant-0-4999");
  assert.deepEqual(await page.locator(".cell").allTextContents(), ["tenant-0-4999"]);

  await page.route("**/v1/overview", (route) => route.fulfill({ status: 502, body: "no operator" }));
  await page.getByRole("alert").getByText("no operator").waitFor();
  assert.deepEqual([...new Set(requested)], [`GET ${address}`]);
}

async function main() {
  const executablePath = execSync("command -v chromium").toString().trim();
  const args = [
    "--disable-quic",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ];
  const browser = await chromium.launch({ executablePath, args });
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(120_000);
    await check(page);
    console.log("ok");
  } finally {
    await browser.close();
  }
}

main();
