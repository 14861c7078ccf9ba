// Each site's card, and the list of diversions.

/** @import { Activity, Diversion, Site } from "./overview.js" */
import { chart } from "./chart.js";
import { bar, html } from "./dom.js";
import { duration, moment, number, percent } from "./words.js";

const SHOWN_DIVERSIONS = 10;
/** Of requests that fail. Any crowd has a few. */
const WORRYING_SHARE = 0.01;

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
  const { name, state, pinned, activity, monitor } = site;
  return html(
    "section.card.site",
    html(
      "div.title",
      html("h2", name),
      html(state === "direct" ? "span.pill.good" : "span.pill.busy", state),
      pinned && html("span.pill", "pinned"),
    ),
    html("p.why", why(site)),
    activity && tiles(site, activity),
    activity && html("div.panes", chart(activity, monitor, step), hottest(activity)),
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
function why({ state, pinned, reason, detail, monitor, activity }) {
  if (pinned) return `An operator has pinned it ${state}, whatever its traffic.`;
  if (!monitor) return "It has no monitor, so its visitors always go to the proxies.";
  if (state === "direct") {
    const post = monitor.is_shield ? "shields it" : "watches its log";
    return `${monitor.node} ${post}, and diverts it above ${number(monitor.trigger)} requests/s.`;
  }
  const present = activity?.diversions.find(({ ended }) => ended === null);
  const when = present ? ` ${atLeast(present)}${duration(present.began)} ago` : "";
  return (
    `Diverted${when} by ${cause(reason ?? "", detail)}. Release takes at least ` +
    `${duration(monitor.after)} under ${number(monitor.release)} requests/s.`
  );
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
function tiles({ rate }, { minute, origin_rates }) {
  const [{ requests, origin, failed }, originRate] = [minute, origin_rates?.[0]];
  const kept = origin_rates && requests > 0 ? percent(1 - origin / requests) : "–";
  /** @type {(kind: string, label: string, figure: string, note: string) => HTMLElement} */
  const tile = (kind, label, figure, note) =>
    html(`div.${kind}`, html("dt", label), html("dd.figure", figure), html("dd.faint", note));
  return html(
    "dl.tiles",
    tile("rate", "Visitors", number(rate), "requests/s now"),
    tile(
      "load",
      "At the origin",
      originRate === undefined ? "–" : number(originRate),
      "requests/s now",
    ),
    tile("kept", "Kept from the origin", kept, `of ${number(requests)} in a minute`),
    tile(
      failed > WORRYING_SHARE * requests ? "failed.bad" : "failed",
      "Failed",
      number(failed),
      "5xx in a minute",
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
    url.title = target;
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
    html("span.when.faint", moment(began)),
    html("span.what", html("b", name), ` by ${cause(reason, detail)}`),
    html("span.faint", `${length}${ended === null ? " so far" : ""}, peak ${number(peak)}/s`),
  );
}
