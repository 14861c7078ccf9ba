//! `notify`.

use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::Value;

use super::visitors;
use crate::kit::{Pool, Reply, SITE, throughout_eq, until, until_eq};

/// The story's origin is its webhook too.
fn notifying(settings: &str) -> Pool {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a b").site(settings);
    let pool = plan.top("notify: HOOK").write();
    let url = format!("http://{}/hook?token=hush", pool.origin.address);
    pool.edit("HOOK", &url);
    pool.origin.on("/hook", Reply::status(204));
    pool.start("home ns a b");
    pool
}

fn notices(pool: &Pool) -> Vec<Value> {
    let posts = pool.origin.received("/hook").into_iter();
    posts.map(|post| serde_json::from_slice(&post.body).expect("JSON")).collect()
}

/// Each notice's `state`, `reason` and `node`.
fn told(pool: &Pool) -> Vec<String> {
    let brief = |notice: &Value| {
        ["state", "reason", "node"].map(|key| notice[key].as_str().unwrap_or("-")).join(" ")
    };
    notices(pool).iter().map(brief).collect()
}

#[test]
fn the_pool_sends_one_notice_for_a_diversion_and_one_for_its_release() {
    let pool = notifying("trigger: {rate: 20, window: 1s}, release: {after: 2s}");
    let crowd = visitors(&pool, 60, "/");
    until("the first notice", || !told(&pool).is_empty());
    drop(crowd);
    until_eq("the notices", || told(&pool), ["diverted rate home", "direct - home"]);
    throughout_eq(1, "how many there are", || told(&pool).len(), 2);

    let (post, text) = (&pool.origin.received("/hook")[0], notices(&pool)[0]["text"].to_string());
    assert_eq!((post.method(), post.target()), ("POST", "/hook?token=hush"));
    assert_eq!(post.header("Content-Type"), Some("application/json"));
    assert!(text.contains(&format!("{SITE} is diverted")) && text.contains("above 20"), "{text}");
}

#[test]
fn dns_tells_of_a_drowned_site_and_tries_again_without_logging_the_token() {
    let pool = notifying("ttl: 1s");
    let has_failed = AtomicBool::new(false);
    pool.origin.on_each("/hook", move |_| {
        Reply::status(if has_failed.swap(true, Ordering::Relaxed) { 200 } else { 503 })
    });
    pool.kill("home");
    until_eq("the attempts", || told(&pool), ["diverted silent ns"; 2]);
    let log = pool["ns"].log();
    assert!(log.contains("it answered 503") && !log.contains("hush"));
}
