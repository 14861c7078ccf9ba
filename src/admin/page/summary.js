// The top of the page: how things stand, in one line, and what to put right.

/** @import { Overview, Site } from "./overview.js" */
import { html } from "./dom.js";

/**
 * A site with no monitor is always diverted, which is no news.
 * @param {Site} site
 * @returns {boolean}
 */
export function isInFlood({ state, reason }) {
  return state === "diverted" && reason !== "unmonitored";
}

/**
 * @param {Overview} overview
 * @returns {string}
 */
export function headline({ sites, concerns }) {
  const [first, ...more] = sites.filter(isInFlood);
  if (more.length > 0) return `${more.length + 1} sites are diverted`;
  if (first) return `${first.name} is diverted`;
  return concerns.length > 0 ? "The pool needs attention" : "All is calm";
}

/**
 * @param {Overview} overview
 * @returns {HTMLElement}
 */
export function summary(overview) {
  const { nodes, concerns } = overview;
  const up = `${nodes.filter(({ up }) => up).length} of ${nodes.length} nodes up`;
  return html(
    "section.summary",
    html("h1", headline(overview)),
    html("p.faint", concerns.length > 0 ? `${up}.` : `${up}, and nothing to put right.`),
    concerns.length > 0 && html("ul.concerns", ...concerns.map(concern)),
  );
}

/**
 * @param {string} sentence With any command between backticks.
 * @returns {HTMLElement}
 */
function concern(sentence) {
  const parts = sentence.split("`").map((part, index) => (index % 2 ? html("code", part) : part));
  return html("li", ...parts);
}
