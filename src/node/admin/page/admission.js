// A site's waiting room and its origin's limit. They are shown only while the origin is short of time.

/** @import { Admission } from "./overview.js" */
import { html, tile } from "./dom.js";
import { duration, number, percent } from "./format.js";

/** @type {Record<string, string>} */
const RANKS = {
  popular: "popular pages",
  pass: "admitted visitors",
  other: "others",
  idle: "warming and low priority",
};

/**
 * @param {Admission} admission
 * @returns {HTMLElement | false}
 */
export function admissionPanel(admission) {
  const { limit, ceiling, room_open, waiting, wait_seconds, ranks, addresses } = admission;
  const users = shares(ranks, RANKS);
  const heaviest = shares(addresses, {});
  if (!room_open && limit === ceiling && !users) return false;
  const isStalled = wait_seconds === null;
  return html(
    "div.admission",
    html(
      "dl.tiles",
      tile("line", "In line", number(waiting), `the room is ${room_open ? "open" : "closed"}`),
      tile(
        isStalled ? "wait.bad" : "wait",
        "Wait",
        isStalled ? "–" : duration(wait_seconds),
        isStalled ? "nobody is being let in" : "for a visitor who comes now",
      ),
      tile("admitted", "Let in", number(admission.admissions_per_minute), "from the line a minute"),
      tile("limit", "Origin limit", number(limit), `at once, of at most ${number(ceiling)}`),
    ),
    html(
      "p.users",
      users && `The origin works for: ${users}.`,
      heaviest && ` The heaviest addresses: ${heaviest}.`,
    ),
  );
}

/**
 * @param {Record<string, number>} all
 * @param {Record<string, string>} names
 * @returns {string}
 */
function shares(all, names) {
  return Object.entries(all)
    .sort((a, b) => b[1] - a[1])
    .map(([key, share]) => `${names[key] ?? key}\u00a0${percent(share)}`)
    .join(", ");
}
