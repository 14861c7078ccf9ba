// Keeps the page up to date, and shows clearly when it is not.

/** @import { Overview } from "./overview.js" */
import { html, patch } from "./dom.js";
import { duration } from "./format.js";
import { mapCards } from "./map.js";
import { nodesCard } from "./nodes.js";
import { diversionsCard, siteCard } from "./sites.js";
import { storeCard } from "./store.js";
import { summary } from "./summary.js";

/** The node holds each request until it has news, so this pause only slows down retries. */
const PAUSE_MS = 500;
/** How much later than its period an overview may come. */
const GRACE_MS = 5000;
/** The page warns soon if the first overview is late, but waits long for it over a slow link. */
const FIRST_LATE_MS = 3000;
const FIRST_TIMEOUT_MS = 15_000;

/** @type {{overview: Overview, at: number} | undefined} */
let latest;

/**
 * @param {string} id
 * @param {...Node} children
 */
function setChildren(id, ...children) {
  const element = document.getElementById(id);
  if (element) patch(element, children);
}

/** @param {Overview} overview */
function show(overview) {
  const { node, nodes, sites, step, store } = overview;
  const cards = sites.map((site) => siteCard(site, step));
  cards.push(nodesCard(nodes), ...(store ? [storeCard(store)] : []), ...mapCards(nodes));
  setChildren("pool", summary(overview), ...cards, diversionsCard(sites));
  setChildren("pulse", html("span.dot.good", `Live from ${node}`));
  setChildren("silence");
  setChildren("age");
  document.body.classList.remove("stale");
  document.title = `${overview.headline} · Floodway`;
}

/** A screen reader announces each change of the alert, so the growing age is outside the alert. */
function showNoAnswer() {
  const node = latest?.overview.node ?? "This node";
  const advice = "The rest of the pool may be well: open another node's page.";
  const age = latest && `What you see is ${duration((Date.now() - latest.at) / 1000)} old.`;
  setChildren("pulse", html("span.dot.bad", "Not live"));
  setChildren("silence", html("b", `${node} is not answering. `), html("span", advice));
  setChildren("age", html("span", age ?? "This page keeps trying."));
  if (!latest) setChildren("pool");
  document.body.classList.add("stale");
  document.title = "No answer · Floodway";
}

/** @returns {Promise<Overview>} */
async function fetchOverview() {
  const timeout = latest ? 1000 * latest.overview.period + GRACE_MS : FIRST_TIMEOUT_MS;
  const target = latest ? "overview.json" : "overview.json?now";
  // The page's own address may hold a password, which `fetch` refuses.
  const response = await fetch(new URL(target, location.origin + location.pathname), {
    signal: AbortSignal.timeout(timeout),
  });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** A hidden tab sends no requests, since each costs the pool a round of messages. */
async function poll() {
  for (;;) {
    if (document.hidden && latest) {
      document.title = "Floodway";
      setChildren("pulse", html("span.dot", "Paused"));
      document.body.classList.add("stale");
    } else {
      const overview = await fetchOverview().catch(showNoAnswer);
      if (overview) {
        latest = { overview, at: Date.now() };
        show(overview);
      }
    }
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
}

setTimeout(() => latest || showNoAnswer(), FIRST_LATE_MS);
await poll();
