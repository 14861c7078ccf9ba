// A site's requests a second against its thresholds.
//
// The scale is logarithmic: a crowd is a hundred times the release rate, and both must be legible.

/** @import { Activity, Monitor } from "./overview.js" */
import { html, svg } from "./dom.js";
import { duration, number } from "./format.js";

/** The chart spans the shortest of these times, in seconds, that holds the pool's history. */
const SPANS = [30, 60, 120, 300, 600];

/** Both return a percentage of the plot. @typedef {{x(ago: number): number, y(rate: number): number}} Scale */

/**
 * @param {Activity} activity
 * @param {Monitor | null} monitor
 * @param {number} step
 * @returns {HTMLElement}
 */
export function chart({ rates, origin_rates, diversions }, monitor, step) {
  const span = SPANS.find((span) => span >= rates.length * step) ?? rates.length * step;
  const ceiling = 2 * Math.max(5, ...rates, ...(origin_rates ?? []), monitor?.trigger ?? 0);
  /** @type {Scale} */
  const scale = {
    x: (ago) => Math.max(0, 100 - (100 * ago) / span),
    y: (rate) => 100 - (100 * Math.log1p(rate)) / Math.log1p(ceiling),
  };

  const bands = diversions.map(({ began, ended }) => {
    const [from, to] = [scale.x(began), scale.x(ended ?? 0)];
    return svg("rect", { class: "band", x: `${from}%`, width: `${to - from}%`, height: "100%" });
  });
  const curves = svg(
    "svg",
    { viewBox: "0 0 100 100", preserveAspectRatio: "none" },
    svg("polyline", { class: "origin", points: polylinePoints(origin_rates ?? [], step, scale) }),
    svg("polyline", { class: "visitors", points: polylinePoints(rates, step, scale) }),
  );
  const peak = `At most ${number(Math.max(0, ...rates))} requests a second in ${duration(span)}`;
  const plot = svg(
    "svg",
    { class: "plot", role: "img", "aria-label": peak },
    ...bands,
    ...grid(ceiling, scale),
    curves,
    monitor && threshold("trigger", monitor.trigger, scale, -5),
    monitor && threshold("release", monitor.release, scale, 13),
  );
  const times = [`${duration(span)} ago`, duration(span / 2), "now"];
  return html(
    "figure",
    legend(),
    plot,
    html("div.times", ...times.map((time) => html("span", time))),
  );
}

/** @returns {HTMLElement} */
function legend() {
  return html(
    "figcaption",
    html("h3", "Requests/s"),
    html("span.key.visitors", "visitors"),
    html("span.key.origin", "origin"),
    html("span.key.band", "diverted"),
  );
}

/**
 * @param {number[]} rates
 * @param {number} step
 * @param {Scale} scale
 * @returns {string}
 */
function polylinePoints(rates, step, scale) {
  return rates.map((rate, index) => `${scale.x(index * step)},${scale.y(rate)}`).join(" ");
}

/**
 * @param {number} ceiling
 * @param {Scale} scale
 * @returns {SVGElement[]}
 */
function grid(ceiling, scale) {
  const rates = [0];
  for (let rate = 10; rate <= ceiling; rate *= 10) rates.push(rate);
  return rates.map((rate) => {
    const label = rate.toLocaleString("en", { notation: "compact" });
    return labelledLine("grid", scale.y(rate), { x: -8, dy: 4 }, label);
  });
}

/**
 * @param {string} name
 * @param {number} rate
 * @param {Scale} scale
 * @param {number} dy Puts the label over or under its line, so that the two never meet.
 * @returns {SVGElement}
 */
function threshold(name, rate, scale, dy) {
  return labelledLine(`threshold ${name}`, scale.y(rate), { x: 6, dy }, `${name} ${number(rate)}`);
}

/**
 * A labelled line across the plot.
 * @param {string} kind
 * @param {number} height
 * @param {{x: number, dy: number}} position
 * @param {string} label
 * @returns {SVGElement}
 */
function labelledLine(kind, height, position, label) {
  const y = `${height}%`;
  const line = svg("line", { x2: "100%", y1: y, y2: y });
  return svg("g", { class: kind }, line, svg("text", { y, ...position }, label));
}
