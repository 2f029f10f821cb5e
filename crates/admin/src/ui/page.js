const POLL_MILLIS = 1000;
/** A node shows this many of its cells, and counts the rest. */
const SHOWN_CELLS = 60;
/** The side of a cell that uses a whole core. Area is in proportion to CPU. */
const PIXELS_PER_CORE = 240;
const LEAST_BUSY_CORES = 0.01;

/**
 * @typedef {{cores: number, requests: number, workingSetBytes: number}} Usage
 * @typedef {{name: string, usage?: Usage}} Cell
 * @typedef {{name: string, isDraining: boolean, trouble: ?string, cpu: ?number, cells: Cell[]}} DbNode
 * @typedef {{cell: string, from: string, to: string, strategy: string, step: string, bytes: number,
 *   totalBytes: number, holdMicros: ?number, error: ?string}} Move
 * @typedef {{nodes: DbNode[], moves: Move[], decisions: {atMillis: number, text: string}[]}} Overview
 */

/** @type {Overview | undefined} */
let latest;

/** @param {string} id */
const part = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const filter = /** @type {HTMLInputElement} */ (part("filter"));

/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/**
 * Strings become text, and never markup.
 * @param {string} tag @param {object} properties @param {(Node | string)[]} children
 */
function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** @param {Cell} cell @param {Set<string>} moving */
function drawCell({ name, usage }, moving) {
  const tile = make("span", { className: "cell", title: name }, name);
  tile.classList.toggle("moving", moving.has(name));
  if (usage) {
    const memory = (usage.workingSetBytes / 1e6).toFixed(1);
    tile.title += `\n${usage.cores.toFixed(3)} cores\n${Math.round(usage.requests)} statements a second\n${memory} MB in use`;
  }
  if (usage && usage.cores >= LEAST_BUSY_CORES) {
    const side = `${Math.min(300, PIXELS_PER_CORE * Math.sqrt(usage.cores))}px`;
    tile.classList.add("busy");
    tile.append(`\n${Math.round(1000 * usage.cores)}m`);
    Object.assign(tile.style, { minWidth: side, minHeight: side });
  }
  return tile;
}

/** @param {DbNode} node @param {Set<string>} moving */
function drawNode(node, moving) {
  const wanted = filter.value.trim().toLowerCase();
  const matching = node.cells.filter((cell) => cell.name.includes(wanted));
  const shown = matching.filter((cell, place) => place < SHOWN_CELLS || moving.has(cell.name));
  const load = node.cpu === null ? "load unknown" : `${Math.round(100 * node.cpu)}% CPU`;
  const facts = [node.isDraining && "draining", counted(node.cells.length, "cell"), load].filter(Boolean);
  const rest = matching.length - shown.length;
  return make(
    "section",
    {},
    make("div", {}, make("h2", {}, node.name), make("small", {}, facts.join(" · "))),
    make("progress", { value: node.cpu ?? 0, ariaLabel: "CPU" }),
    node.trouble ? make("p", { className: "trouble" }, node.trouble) : "",
    make("div", { className: "cells" }, ...shown.map((cell) => drawCell(cell, moving))),
    rest > 0 ? make("small", {}, `and ${rest.toLocaleString("en")} more`) : "",
  );
}

/** @param {Move} move */
function drawMove(move) {
  const held = move.holdMicros === null ? "" : `, clients held for ${(move.holdMicros / 1000).toFixed(1)} ms`;
  const state = move.error ? `Failed: ${move.error}` : `${move.step}, by ${move.strategy}${held}`;
  const bar = move.step === "Done" ? "" : make("progress", { max: move.totalBytes || 1, value: move.bytes });
  return make(
    "li",
    {},
    make("b", {}, move.cell),
    ` ${move.from} → ${move.to}`,
    bar,
    make("small", {}, state),
  );
}

/** @param {string} id @param {HTMLElement[]} items */
function fillList(id, items) {
  part(id).replaceChildren(...(items.length ? items : [make("li", {}, make("small", {}, "None yet"))]));
}

function draw() {
  if (!latest) return;
  const { nodes, moves, decisions } = latest;
  const moving = new Set(moves.filter((move) => move.step !== "Done").map((move) => move.cell));
  const cells = nodes.reduce((sum, node) => sum + node.cells.length, 0);
  part("summary").textContent =
    `${counted(nodes.length, "node")} · ${counted(cells, "cell")} · ${moving.size} moving`;
  part("nodes").replaceChildren(...nodes.map((node) => drawNode(node, moving)));
  fillList("moves", moves.map(drawMove));
  const time = (/** @type {number} */ millis) => make("small", {}, new Date(millis).toLocaleTimeString());
  fillList(
    "decisions",
    decisions.map(({ atMillis, text }) => make("li", {}, text, time(atMillis))),
  );
}

async function poll() {
  try {
    const response = await fetch("v1/overview", { signal: AbortSignal.timeout(30_000) });
    if (!response.ok) throw new Error(await response.text());
    latest = await response.json();
    part("error").hidden = true;
    draw();
  } catch (error) {
    const why = error instanceof Error ? error.message : error;
    part("error").textContent = `This page is out of date, and keeps trying: ${why}`;
    part("error").hidden = false;
  }
  setTimeout(poll, POLL_MILLIS);
}

filter.addEventListener("input", draw);
poll();
