// The top of the page: one line on whether visitors are served, and what needs fixing.

/** @import { Overview } from "./overview.js" */
import { html } from "./dom.js";
import { VISITORS } from "./sites.js";

/**
 * @param {Overview} overview
 * @returns {HTMLElement}
 */
export function summary(overview) {
  const { headline, nodes, sites, concerns } = overview;
  const up = `${nodes.filter(({ up }) => up).length} of ${nodes.length} nodes up`;
  const [, tone] = VISITORS[sites[0]?.visitors ?? "idle"];
  const isWell = concerns.length === 0 && tone !== "busy";
  return html(
    "section.summary",
    html(tone === "bad" ? "h1.bad" : "h1", headline),
    html("p.faint", diverted(overview), isWell ? `${up}, and nothing is failing.` : `${up}.`),
    concerns.length > 0 && html("ul.concerns", ...concerns.map(concern)),
  );
}

/**
 * Says which sites are diverted. It leaves out those with no monitor, which always are.
 * @param {Overview} overview
 * @returns {string | undefined}
 */
function diverted({ sites }) {
  const [first, ...more] = sites.filter(({ reason }) => reason && reason !== "unmonitored");
  if (more.length > 0) return `${more.length + 1} sites are diverted. `;
  return first && `${first.name} is diverted. `;
}

/**
 * @param {string} sentence With any command between backticks.
 * @returns {HTMLElement}
 */
function concern(sentence) {
  const parts = sentence.split("`").map((part, index) => (index % 2 ? html("code", part) : part));
  return html("li", ...parts);
}
