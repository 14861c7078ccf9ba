// The nodes by their network coordinates: distance is round-trip time, and area is load.

/** @import { PoolNode } from "./overview.js" */
import { html, svg } from "./dom.js";
import { number } from "./words.js";

/** In the drawing's own units, which are about a pixel on a phone. */
const MAP = { width: 360, height: 200, margin: 36, line: 12 };
/** A pool narrower than this is on one network, and its coordinates are noise. */
const LEAST_SPAN_MS = 10;

/** @typedef {{node: PoolNode, x: number, y: number}} Spot */

/**
 * @param {PoolNode[]} nodes
 * @returns {HTMLElement[]} None until two nodes have a place.
 */
export function mapCards(nodes) {
  const placed = nodes.flatMap((node) => (node.place_ms ? { node, ...node.place_ms } : []));
  if (placed.length < 2) return [];
  const spots = laidFlat(placed);
  const reach = (/** @type {"x" | "y"} */ axis) =>
    2 * Math.max(...spots.map((spot) => Math.abs(spot[axis])));
  const scale = Math.min(
    (MAP.width - 2 * MAP.margin) / Math.max(LEAST_SPAN_MS, reach("x")),
    (MAP.height - 2 * MAP.margin) / reach("y"),
  );
  const drawn = spots.map(({ node, x, y }) => ({
    node,
    x: Math.round(MAP.width / 2 + x * scale),
    y: Math.round(MAP.height / 2 + y * scale),
  }));
  const busiest = Math.max(1, ...nodes.map(({ machine }) => machine?.rate ?? 0));
  const drawing = svg(
    "svg",
    { class: "map", viewBox: `0 0 ${MAP.width} ${MAP.height}`, role: "img" },
    svg("title", {}, "The nodes, as far apart as their round trips"),
    ...drawn.map((spot) => disc(spot, busiest)),
    ...clusters(drawn).flatMap(names),
    ...ruler(scale),
  );
  const key =
    "Distance is round-trip time, less each node's own line. A disc grows with requests: amber is heavy, red is down.";
  return [html("section.card", html("h2", "Map"), drawing, html("small", key))];
}

/**
 * Centres the spots, and turns them so that the pool's longest way runs across the page.
 * @param {Spot[]} spots
 * @returns {Spot[]}
 */
function laidFlat(spots) {
  const mean = (/** @type {(spot: Spot) => number} */ of) =>
    spots.reduce((sum, spot) => sum + of(spot), 0) / spots.length;
  const [cx, cy] = [mean(({ x }) => x), mean(({ y }) => y)];
  const lean = mean(({ x, y }) => 2 * (x - cx) * (y - cy));
  const angle =
    Math.atan2(
      lean,
      mean(({ x, y }) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = spots.map(({ node, x, y }) => ({
    node,
    x: x * cos + y * sin,
    y: y * cos - x * sin,
  }));
  const middle = (/** @type {number[]} */ all) => (Math.min(...all) + Math.max(...all)) / 2;
  const [mx, my] = [middle(turned.map(({ x }) => x)), middle(turned.map(({ y }) => y))];
  return turned.map(({ node, x, y }) => ({ node, x: x - mx, y: y - my }));
}

/**
 * @param {Spot} spot
 * @param {number} busiest
 * @returns {SVGElement}
 */
function disc({ node, x, y }, busiest) {
  const rate = node.machine?.rate ?? 0;
  const state = node.up ? node.load : "down";
  const r = Math.round(3 + 9 * Math.sqrt(rate / busiest));
  const about = svg("title", {}, `${node.name}: ${state}, ${number(rate)} req/s`);
  return svg("circle", { class: state, cx: x, cy: y, r }, about);
}

/**
 * Groups the spots whose names would cover each other.
 * @param {Spot[]} spots
 * @returns {Spot[][]}
 */
function clusters(spots) {
  /** @type {Spot[][]} */
  const groups = [];
  for (const spot of spots) {
    const isNear = (/** @type {Spot} */ { x, y }) =>
      Math.abs(x - spot.x) < 1.5 * MAP.margin && Math.abs(y - spot.y) < MAP.margin;
    const group = groups.find((group) => group.some(isNear));
    if (group) group.push(spot);
    else groups.push([spot]);
  }
  return groups;
}

/**
 * Under a group, the names of its busiest nodes.
 * @param {Spot[]} group
 * @returns {SVGElement[]}
 */
function names(group) {
  const x = Math.round(group.reduce((sum, spot) => sum + spot.x, 0) / group.length);
  const top = Math.max(...group.map((spot) => spot.y)) + 22;
  const room = Math.max(1, Math.min(5, Math.floor((MAP.height - top) / MAP.line) + 1));
  const rate = (/** @type {Spot} */ { node }) => node.machine?.rate ?? 0;
  const lines = group.toSorted((a, b) => rate(b) - rate(a)).map(({ node }) => node.name);
  const shown = lines.slice(0, room);
  if (lines.length > room) shown[room - 1] += ` +${lines.length - room}`;
  return shown.map((line, row) => svg("text", { x, y: top + row * MAP.line }, line));
}

/**
 * @param {number} scale Units for a millisecond.
 * @returns {SVGElement[]}
 */
function ruler(scale) {
  const most = MAP.width / 4 / scale;
  const decade = 10 ** Math.floor(Math.log10(most));
  const milliseconds = decade * ([5, 2].find((times) => times * decade <= most) ?? 1);
  const length = Math.round(milliseconds * scale);
  return [
    svg("path", { d: `M1 14v4h${length}v-4` }),
    svg("text", { class: "ruler", x: 1, y: 10 }, `${number(milliseconds)} ms`),
  ];
}
