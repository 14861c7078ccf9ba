// The nodes by their network coordinates: distance is round-trip time, and area is load.

/** @import { PoolNode } from "./overview.js" */
import { html, svg } from "./dom.js";
import { number } from "./format.js";

/** In the drawing's own units, which are about a pixel on a phone. */
const MAP = { width: 360, height: 200, margin: 36, line: 12 };
/** A pool narrower than this is on one network, and its coordinates are noise. */
const LEAST_SPAN_MS = 10;

/** @typedef {{node: PoolNode, x: number, y: number}} Point */

/**
 * @param {PoolNode[]} nodes
 * @returns {HTMLElement[]} Empty until two nodes have coordinates.
 */
export function mapCards(nodes) {
  const placed = nodes.flatMap((node) => (node.place_ms ? { node, ...node.place_ms } : []));
  if (placed.length < 2) return [];
  const points = centredAndRotated(placed);
  const extent = (/** @type {"x" | "y"} */ axis) =>
    2 * Math.max(...points.map((point) => Math.abs(point[axis])));
  const scale = Math.min(
    (MAP.width - 2 * MAP.margin) / Math.max(LEAST_SPAN_MS, extent("x")),
    (MAP.height - 2 * MAP.margin) / extent("y"),
  );
  const drawn = points.map(({ node, x, y }) => ({
    node,
    x: Math.round(MAP.width / 2 + x * scale),
    y: Math.round(MAP.height / 2 + y * scale),
  }));
  const busiest = Math.max(1, ...nodes.map(({ machine }) => machine?.rate ?? 0));
  const drawing = svg(
    "svg",
    { class: "map", viewBox: `0 0 ${MAP.width} ${MAP.height}`, role: "img" },
    svg("title", {}, "The nodes, as far apart as their round trips"),
    ...drawn.map((point) => disc(point, busiest)),
    ...clusters(drawn).flatMap(names),
    ...ruler(scale),
  );
  const key =
    "Distance is round-trip time, less each node's own line. A disc grows with requests: amber is heavy, red is down.";
  return [html("section.card", html("h2", "Map"), drawing, html("small", key))];
}

/**
 * Centres the points, and rotates them so that the pool's longest axis is horizontal.
 * @param {Point[]} points
 * @returns {Point[]}
 */
function centredAndRotated(points) {
  const mean = (/** @type {(point: Point) => number} */ of) =>
    points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy] = [mean(({ x }) => x), mean(({ y }) => y)];
  const covariance = mean(({ x, y }) => 2 * (x - cx) * (y - cy));
  const angle =
    Math.atan2(
      covariance,
      mean(({ x, y }) => (x - cx) ** 2 - (y - cy) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  const turned = points.map(({ node, x, y }) => ({
    node,
    x: x * cos + y * sin,
    y: y * cos - x * sin,
  }));
  const middle = (/** @type {number[]} */ all) => (Math.min(...all) + Math.max(...all)) / 2;
  const [mx, my] = [middle(turned.map(({ x }) => x)), middle(turned.map(({ y }) => y))];
  return turned.map(({ node, x, y }) => ({ node, x: x - mx, y: y - my }));
}

/**
 * @param {Point} point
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
 * Groups the points whose names would cover each other.
 * @param {Point[]} points
 * @returns {Point[][]}
 */
function clusters(points) {
  /** @type {Point[][]} */
  const groups = [];
  for (const point of points) {
    const isNear = (/** @type {Point} */ { x, y }) =>
      Math.abs(x - point.x) < 1.5 * MAP.margin && Math.abs(y - point.y) < MAP.margin;
    const group = groups.find((group) => group.some(isNear));
    if (group) group.push(point);
    else groups.push([point]);
  }
  return groups;
}

/**
 * Returns labels, to stand under a group, with the names of its busiest nodes.
 * @param {Point[]} group
 * @returns {SVGElement[]}
 */
function names(group) {
  const x = Math.round(group.reduce((sum, point) => sum + point.x, 0) / group.length);
  const top = Math.max(...group.map((point) => point.y)) + 22;
  const room = Math.max(1, Math.min(5, Math.floor((MAP.height - top) / MAP.line) + 1));
  const rate = (/** @type {Point} */ { node }) => node.machine?.rate ?? 0;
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
