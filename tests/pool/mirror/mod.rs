//! `mirror`: what a [`crawl`] takes, how it follows [`changes`], and what visitors get in an [`outage`].

mod changes;
mod crawl;
mod outage;

use serde_json::Value;

use crate::kit::{Node, Pool, Reply, SITE, until, until_eq};

/// Nothing but the mirror could keep a copy of these usable.
const SHORT_LIVED: &str = "cache: {default_ttl: 1s, stale: 0s}";

/// A page that is stale as it arrives.
fn html(body: &str) -> Reply {
    typed("text/html", body)
}

fn typed(content_type: &str, body: impl Into<Vec<u8>>) -> Reply {
    Reply::ok(body)
        .header("Content-Type", content_type)
        .header("Cache-Control", "max-age=1")
        .header("Age", "1")
}

fn links(paths: &str) -> Reply {
    html(&String::from_iter(paths.split(' ').map(|path| format!("<a href=\"{path}\">link</a>"))))
}

/// A shield and two proxies, not started yet.
fn plan(settings: &str) -> Pool {
    Pool::plan().shield("home").proxies("a b").site(SHORT_LIVED).site(settings).write()
}

fn add_pages(pool: &Pool, paths: &str) {
    paths.split(' ').for_each(|path| pool.origin.on(path, html(&format!("the page {path}"))));
}

fn mirror(pool: &Pool) -> Value {
    let status: Value = serde_json::from_str(&pool.run_ok("status --json")).unwrap();
    status["sites"][SITE]["mirror"].clone()
}

/// Waits for the end of a crawl, and until each of `nodes` has that many URLs on its disk.
#[track_caller]
fn until_mirrored(pool: &Pool, nodes: &str, urls: usize) {
    for node in pool.each(nodes) {
        until_eq("the URLs in the mirror", || node.metric("floodway_mirror_urls") as usize, urls);
        until("the manifest is stored", || stored_urls(pool, node) == Some(urls));
    }
}

/// `None` until the node has stored the report of a crawl, and the copies that it lists.
fn stored_urls(pool: &Pool, node: &Node) -> Option<usize> {
    let cache = pool.path(&format!("state/{}/cache", node.name));
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(cache.join("mirrors").join(SITE)).ok()?).ok()?;
    manifest["crawl"].as_object()?;
    let pages = manifest["entries"].as_array()?.iter().filter(|entry| entry[1]["page"].is_object());
    let record = |entry: &Value| {
        let id = String::from_iter(
            entry[0].as_array()?.iter().map(|byte| format!("{:02x}", byte.as_u64().unwrap())),
        );
        cache.join("copies").join(&id[..2]).join(id).exists().then_some(1)
    };
    pages.map(record).sum()
}

/// Which of `paths` the node serves.
fn served(node: &Node, paths: &str) -> String {
    Vec::from_iter(paths.split(' ').filter(|path| node.get(path).status < 400)).join(" ")
}

/// Each reason for which URLs are left out, with their number.
fn left_out(pool: &Pool) -> String {
    let entry = |it: &Value| format!("{}={}", it["reason"].as_str().unwrap(), it["urls"]);
    Vec::from_iter(mirror(pool)["left_out"].as_array().unwrap().iter().map(entry)).join(" ")
}
