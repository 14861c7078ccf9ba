// What costs a site's origin the most time, and the line that would save it.

/** @import { Uncached } from "./overview.js" */
import { bar, html } from "./dom.js";
import { percent } from "./format.js";

/**
 * @param {Uncached[]} causes
 * @returns {HTMLElement | false}
 */
export function uncachedPanel(causes) {
  const rows = causes.map(({ cause, share, advice }) =>
    html(
      "li",
      html("span.cause", ...withCode(cause)),
      html("span.count", percent(share)),
      bar(share),
      advice && html("p.faint", ...withCode(advice)),
    ),
  );
  return (
    rows.length > 0 &&
    html("div.uncached", html("h3", "What the origin spends its time on"), html("ol", ...rows))
  );
}

/**
 * Shows the parts of a text that stand between backticks as code.
 * @param {string} text
 * @returns {(string | HTMLElement)[]}
 */
function withCode(text) {
  return text.split("`").map((part, index) => (index % 2 === 1 ? html("code", part) : part));
}
