// Keeps the page up to date, and makes it plain when it is not.

/** @import { Overview } from "./overview.js" */
import { html, patch } from "./dom.js";
import { mapCards } from "./map.js";
import { nodesCard } from "./nodes.js";
import { diversionsCard, siteCard } from "./sites.js";
import { summary } from "./summary.js";
import { duration } from "./words.js";

/** The node holds each request until it has news, so this pause only paces failures. */
const PAUSE_MS = 500;
/** How much later than its period an overview may come. */
const GRACE_MS = 5000;
/** The first overview is missed after a short time, but a slow line gets a long one to bring it. */
const FIRST_LATE_MS = 3000;
const FIRST_TIMEOUT_MS = 15_000;

/** @type {{overview: Overview, at: number} | undefined} */
let latest;

/**
 * @param {string} id
 * @param {...Node} children
 */
function fill(id, ...children) {
  const element = document.getElementById(id);
  if (element) patch(element, children);
}

/** @param {Overview} overview */
function show(overview) {
  const { node, nodes, sites, step } = overview;
  const cards = sites.map((site) => siteCard(site, step));
  cards.push(nodesCard(nodes), ...mapCards(nodes));
  fill("pool", summary(overview), ...cards, diversionsCard(sites));
  fill("pulse", html("span.dot.good", `Live from ${node}`));
  fill("silence");
  fill("age");
  document.body.classList.remove("stale");
  document.title = `${overview.headline} · Floodway`;
}

/** A screen reader announces each change of the alert, so the growing age stands outside it. */
function showSilence() {
  const node = latest?.overview.node ?? "This node";
  const advice = "The rest of the pool may be well: open another node's page.";
  const age = latest && `What you see is ${duration((Date.now() - latest.at) / 1000)} old.`;
  fill("pulse", html("span.dot.bad", "Not live"));
  fill("silence", html("b", `${node} is not answering. `), html("span", advice));
  fill("age", html("span", age ?? "This page keeps trying."));
  if (!latest) fill("pool");
  document.body.classList.add("stale");
  document.title = "No answer · Floodway";
}

/** @returns {Promise<Overview>} */
async function ask() {
  const patience = latest ? 1000 * latest.overview.period + GRACE_MS : FIRST_TIMEOUT_MS;
  const target = latest ? "overview.json" : "overview.json?now";
  // The page's own address may hold a password, which `fetch` refuses.
  const response = await fetch(new URL(target, location.origin + location.pathname), {
    signal: AbortSignal.timeout(patience),
  });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

/** A hidden tab asks nothing, since each question costs the pool a round of messages. */
async function follow() {
  for (;;) {
    if (document.hidden && latest) {
      document.title = "Floodway";
      fill("pulse", html("span.dot", "Paused"));
      document.body.classList.add("stale");
    } else {
      const overview = await ask().catch(showSilence);
      if (overview) {
        latest = { overview, at: Date.now() };
        show(overview);
      }
    }
    await new Promise((resume) => setTimeout(resume, PAUSE_MS));
  }
}

setTimeout(() => latest || showSilence(), FIRST_LATE_MS);
await follow();
