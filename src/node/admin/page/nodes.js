// Each node's load and cache.

/** @import { PoolNode } from "./overview.js" */
import { bar, html } from "./dom.js";
import { duration, number, size, speed } from "./format.js";

/**
 * @param {PoolNode[]} nodes
 * @returns {HTMLElement}
 */
export function nodesCard(nodes) {
  const versions = new Set(nodes.flatMap(({ machine }) => machine?.version ?? []));
  const downFirst = nodes.toSorted((a, b) => Number(a.up) - Number(b.up));
  const rows = downFirst.map((node) => nodeRow(node, versions.size > 1));
  return html("section.card.nodes", html("h2", "Nodes"), html("ul.rows", ...rows));
}

/**
 * @param {PoolNode} node
 * @param {boolean} versionsDiffer
 * @returns {HTMLElement}
 */
function nodeRow(node, versionsDiffer) {
  const { name, up, roles, region, machine } = node;
  const about = [roles.join(", ")];
  if (region !== "default") about.push(region);
  if (machine) about.push(`up ${duration(machine.uptime)}`);
  if (machine && versionsDiffer) about.push(machine.version);
  const serves = machine?.memory;
  return html(
    "li",
    html("div", html(up ? "b.dot.good" : "b.dot.bad", name), html("small", about.join(" · "))),
    html("div.load", load(node)),
    serves && html("div", `${number(machine.rate)} req/s`, html("small", speed(machine.sending))),
    serves && html("div.cache", tier("Memory", machine.memory), tier("Disk", machine.disk)),
  );
}

/**
 * @param {PoolNode} node
 * @returns {HTMLElement | null}
 */
function load({ up, load, queue, cannot_serve, machine }) {
  if (!up) return html("span.pill.bad", "down");
  if (cannot_serve) return html("span.pill.bad", "left out");
  if (machine && !machine.memory) return null;
  const text = queue > 0 ? `${load}, ${number(queue)} queued` : load;
  return html(load === "heavy" ? "span.pill.busy" : "span.pill", text);
}

/**
 * @param {string} name
 * @param {[used: number, limit: number] | null} fullness
 * @returns {HTMLElement | null}
 */
function tier(name, fullness) {
  if (!fullness) return null;
  const [used, limit] = fullness;
  return html("div", html("small", `${name} ${size(used)} of ${size(limit)}`), bar(used / limit));
}
