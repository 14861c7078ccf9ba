// Each site's card, and the list of diversions.

/** @import { Activity, Diversion, Site } from "./overview.js" */
import { admissionPanel } from "./admission.js";
import { chart } from "./chart.js";
import { bar, html, tile } from "./dom.js";
import { clockTime, duration, number, percent } from "./format.js";
import { uncachedPanel } from "./uncached.js";

const SHOWN_DIVERSIONS = 10;
const SHOWN_PROXIES = 6;

/** @type {Record<NonNullable<Site["visitors"]>, [label: string, tone: string]>} */
export const VISITORS = {
  unreachable: ["unreachable", "bad"],
  failing: ["failing", "bad"],
  origin_down: ["origin down", "bad"],
  unknown: ["not seen", "busy"],
  served: ["served", "good"],
  idle: ["no visitors", "plain"],
};

/** @type {Record<string, string>} */
const CAUSES = {
  rate: "a crowd",
  bandwidth: "a full uplink",
  latency: "a slow origin",
  error_ratio: "errors at the origin",
  in_flight: "a queue at the origin",
  probe: "failing probes",
  silent: "a silent monitor",
  pinned: "a pin",
};

/**
 * @param {Site} site
 * @param {number} step
 * @returns {HTMLElement}
 */
export function siteCard(site, step) {
  const { name, state, pinned, activity, monitor, admission } = site;
  const [label, tone] = VISITORS[site.visitors ?? "unknown"];
  const hasHistory = activity && activity.rates.length > 0;
  return html(
    "section.card.site",
    html(
      "div.title",
      html("h2", name),
      html(`span.pill.${tone}`, label),
      html(state === "direct" ? "span.pill" : "span.pill.busy", state),
      pinned && html("span.pill", "pinned"),
      admission?.room_open && html("span.pill.busy", "waiting room"),
    ),
    html("p.why", stateReason(site), destination(site)),
    unmetConditions(site),
    site.mirror && html("p.why.mirror", site.mirror.summary),
    activity && tiles(site, activity),
    admission && admissionPanel(admission),
    hasHistory && html("div.panes", chart(activity, monitor, step), hottest(activity)),
    uncachedPanel(site.uncached),
  );
}

/**
 * @param {Site[]} sites
 * @returns {HTMLElement}
 */
export function diversionsCard(sites) {
  const rows = sites
    .flatMap(({ name, activity }) => (activity?.diversions ?? []).map((it) => ({ name, ...it })))
    .sort((a, b) => a.began - b.began)
    .slice(0, SHOWN_DIVERSIONS)
    .map(diversionRow);
  const none = html("p.faint", "None since the longest-running node started.");
  return html(
    "section.card.diversions",
    html("h2", "Recent diversions"),
    rows.length > 0 ? html("ul.rows", ...rows) : none,
  );
}

/**
 * @param {Site} site
 * @returns {string}
 */
function stateReason({ state, pinned, reason, detail, monitor, activity }) {
  if (pinned) return `An operator has pinned it ${state}, whatever its traffic.`;
  if (!monitor) return "It has no monitor, so it is always diverted.";
  if (state === "direct") {
    const action = monitor.is_shield ? "shields it" : "watches its log";
    return `${monitor.node} ${action}, and diverts it above ${number(monitor.trigger)} requests/s.`;
  }
  const present = activity?.diversions.find(({ ended }) => ended === null);
  const when = present ? ` ${atLeast(present)}${duration(present.began)} ago` : "";
  return `Diverted${when} by ${cause(reason ?? "", detail)}.`;
}

/**
 * @param {Site} site
 * @returns {string | undefined}
 */
function destination({ dns }) {
  if (!dns) return;
  const { direct, proxies } = dns;
  const named = proxies.length > SHOWN_PROXIES ? [`${proxies.length} proxies`] : proxies;
  return ` DNS gives ${[...direct, ...named].join(", ") || "no address"}.`;
}

/**
 * @param {Site} site
 * @returns {HTMLElement | false}
 */
function unmetConditions({ release_waits_for: unmet = [] }) {
  return unmet.length > 0 && html("p.waits", `Its release waits for ${unmet.join(", and for ")}.`);
}

/**
 * @param {string} reason
 * @param {string | null} detail
 * @returns {string}
 */
function cause(reason, detail) {
  return `${CAUSES[reason] ?? reason}${detail ? `: ${detail}` : ""}`;
}

/**
 * @param {Diversion} diversion
 * @returns {string}
 */
function atLeast({ is_older }) {
  return is_older ? "over " : "";
}

/**
 * @param {Site} site
 * @param {Activity} activity
 * @returns {HTMLElement}
 */
function tiles({ rate, visitors, failures }, { minute, kept, origin_rates }) {
  const originRate = origin_rates?.[0];
  // Visitors who cannot reach the site are not counted, so a share of the others would mislead.
  const counted = visitors !== "unreachable" && visitors !== "unknown" && failures;
  return html(
    "dl.tiles",
    tile(
      visitors === "failing" ? "failed.bad" : "failed",
      "Failed",
      counted ? percent(counted.share) : "–",
      counted
        ? `${number(counted.failed)} of ${number(counted.requests)} in ${duration(counted.seconds)}`
        : visitors === "idle" || visitors === "origin_down"
          ? "no requests"
          : "cannot be counted",
    ),
    tile("rate", "Visitors", number(rate), "requests/s now"),
    tile(
      "load",
      "At the origin",
      originRate === undefined ? "–" : number(originRate),
      "requests/s now",
    ),
    tile(
      "kept",
      "Kept from the origin",
      kept === null ? "–" : percent(kept),
      `of ${number(minute.requests)} in a minute`,
    ),
  );
}

/**
 * @param {Activity} activity
 * @returns {HTMLElement}
 */
function hottest({ hottest }) {
  const most = hottest[0]?.requests ?? 1;
  const rows = hottest.map(({ target, is_bypassed, requests }) => {
    const url = html("code", target);
    const mark = is_bypassed && html("span.pill.busy", "uncached");
    return html("li", url, mark, html("span.count", number(requests)), bar(requests / most));
  });
  return html(
    "div.hottest",
    html("h3", "Hottest in the last minute"),
    rows.length > 0 ? html("ol", ...rows) : html("p.faint", "No URL stands out."),
  );
}

/**
 * @param {Diversion & {name: string}} diversion
 * @returns {HTMLElement}
 */
function diversionRow(diversion) {
  const { name, reason, detail, began, ended, peak } = diversion;
  const length = `${atLeast(diversion)}${duration(began - (ended ?? 0))}`;
  return html(
    "li",
    html("span.when.faint", clockTime(began)),
    html("span.what", html("b", name), ` by ${cause(reason, detail)}`),
    html("span.faint", `${length}${ended === null ? " so far" : ""}, peak ${number(peak)}/s`),
  );
}
