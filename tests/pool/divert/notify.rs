//! The notices that the pool sends to the webhook of `notify`.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::chat_services::SERVICES;
use super::visitors;
use crate::kit::{Pool, Reply, SITE, throughout_eq, until, until_eq};

/// The test's origin is its webhook too.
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
fn notice_summaries(pool: &Pool) -> Vec<String> {
    let brief = |notice: &Value| {
        ["state", "reason", "node"].map(|key| notice[key].as_str().unwrap_or("-")).join(" ")
    };
    notices(pool).iter().map(brief).collect()
}

#[test]
fn the_pool_sends_one_notice_for_a_diversion_and_one_for_the_return_to_direct() {
    let pool = notifying("trigger: {rate: 20, window: 1s}, release: {after: 2s}");
    let crowd = visitors(&pool, 60, "/");
    until("the first notice", || !notice_summaries(&pool).is_empty());
    drop(crowd);
    until_eq("the notices", || notice_summaries(&pool), ["diverted rate home", "direct - home"]);
    throughout_eq(1, "how many there are", || notice_summaries(&pool).len(), 2);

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
    until_eq("the attempts", || notice_summaries(&pool), ["diverted silent ns"; 2]);
    pool["ns"].until_logged("it answered 503");
    assert_eq!(pool["ns"].times_logged("hush"), 0);
}

/// Returns a pool that is not started, whose webhook is at `/hook` and has the token `hush`.
fn with_format(format: &str) -> Pool {
    let plan = Pool::plan().shield("home").proxies("a");
    let pool = plan.top(&format!("notify: {{url: HOOK, format: {format}}}")).write();
    pool.edit("HOOK", &format!("http://{}/hook?token=hush", pool.origin.address));
    pool
}

#[test]
fn each_service_takes_the_test_notice_in_its_format_and_none_in_the_bare_one() {
    for service in &SERVICES {
        let pool = with_format(service.format);
        pool.origin.on_each("/hook", |post| service.answer(post));
        let ran = pool.run("notify");
        let took = format!("took the test notice: it answered {}", service.success);
        assert!(ran.code == Some(0) && ran.out.contains(&took), "{}{}", ran.out, ran.err);
        let text = (service.read)(&pool.origin.received("/hook")[0]).unwrap();
        assert!(text.starts_with("This is a test notice"), "{text}");

        pool.edit(&format!("format: {}", service.format), "format: json");
        let ran = pool.run("notify");
        assert!(ran.code == Some(1) && ran.err.contains("`notify.format`"), "{}", ran.err);
    }
}

#[test]
fn a_failed_test_says_what_the_service_answered_but_never_the_token() {
    let pool = with_format("json");
    for (reply, said) in [
        (Reply::status(404).then("No /hook?token=hush\r\nhere"), "404 Not Found (No /…?…=… here)"),
        (Reply::status(429).header("Retry-After", "65"), "Try again in 65 s."),
        (Reply::status(301).header("Location", "/new?token=hush"), "Redirects are not followed"),
        (Reply::hang_up(), "cannot send a test notice to"),
    ] {
        pool.origin.on("/hook", reply);
        let ran = pool.run("notify");
        assert!(ran.code == Some(1) && ran.err.contains(said), "{}", ran.err);
        assert!(ran.out.is_empty() && !ran.err.contains("hush"), "{}", ran.err);
    }
    assert_eq!(notice_summaries(&pool), ["test - -"; 4]);

    pool.edit("notify:", "# notify:");
    let ran = pool.run("notify");
    assert!(ran.code == Some(2) && ran.err.contains("names no webhook"), "{}", ran.err);
}

#[test]
fn a_node_keeps_to_a_services_format_and_to_its_retry_after() {
    let (pool, discord) = (with_format("discord"), &SERVICES[1]);
    let first_attempt = OnceLock::new();
    pool.origin.on_each("/hook", move |post| {
        if first_attempt.get_or_init(Instant::now).elapsed() < Duration::from_secs(2) {
            Reply::status(429).header("Retry-After", "2").then("You are being rate limited.")
        } else {
            discord.answer(post)
        }
    });
    pool.start("home a");
    assert_eq!(pool.run(&format!("pin {SITE} diverted")).code, Some(0));
    let texts = || {
        let texts = pool.origin.received("/hook").into_iter().map(|post| (discord.read)(&post));
        Vec::from_iter(texts.map(|text| text.unwrap().split(". Node").next().unwrap().to_owned()))
    };
    // With the usual pause of a second, there would be a third.
    let diverted = format!("{SITE} is diverted to the pool (pinned)");
    until_eq("the attempts", texts, [diverted.as_str(); 2]);
    throughout_eq(3, "how many there are", || texts().len(), 2);
}
