// The store: its values by their condition, and each node's shards.

/** @import { Store, StoreNode, Values } from "./overview.js" */
import { bar, html, tile } from "./dom.js";
import { number, size } from "./format.js";

/** @type {Record<StoreNode["state"], string>} */
const STORE_TONES = {
  down: ".bad",
  failing: ".bad",
  full: ".bad",
  silent: ".busy",
  stalled: ".busy",
  rebuilding: ".busy",
  ok: "",
};

/**
 * @param {Store} store
 * @returns {HTMLElement}
 */
export function storeCard({ values, nodes }) {
  const isOk = (/** @type {StoreNode} */ node) => Number(node.state === "ok");
  const troubledFirst = Object.entries(nodes).sort(([, a], [, b]) => isOk(a) - isOk(b));
  return html(
    "section.card.store",
    html("h2", "Store"),
    values && valueTiles(values),
    html("ul.rows", ...troubledFirst.map(([name, node]) => storeRow(name, node))),
  );
}

/**
 * @param {Values} values
 * @returns {HTMLElement}
 */
function valueTiles({ complete, degraded, unreachable, lost }) {
  return html(
    "dl.tiles",
    tile("complete", "Complete", number(complete), "values have every shard"),
    tile(
      degraded ? "degraded.busy" : "degraded",
      "Degraded",
      number(degraded),
      "lack shards, can be read",
    ),
    tile(
      unreachable ? "unreachable.bad" : "unreachable",
      "Unreachable",
      number(unreachable),
      "need a node that is away",
    ),
    tile(lost ? "lost.bad" : "lost", "Lost", number(lost), "have too few shards left"),
  );
}

/**
 * @param {string} name
 * @param {StoreNode} node
 * @returns {HTMLElement}
 */
function storeRow(name, { state, shards, bytes, missing_shards, room_bytes }) {
  const isCounted = state !== "down" && state !== "silent";
  const held = isCounted ? `${number(shards)} ${shards === 1 ? "shard" : "shards"}` : "–";
  const missing = missing_shards > 0 && html("small", `${number(missing_shards)} missing`);
  return html(
    "li",
    html("b", name),
    html("div.load", html(`span.pill${STORE_TONES[state]}`, state)),
    html("div", held, missing),
    room_bytes !== null &&
      html(
        "div.room",
        html("small", `${size(bytes)} of ${size(bytes + room_bytes)}`),
        bar(room_bytes === 0 ? 1 : bytes / (bytes + room_bytes)),
      ),
  );
}
