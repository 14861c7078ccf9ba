//! The queue in front of the origin: who waits, who goes first, and who is turned away.

use std::sync::mpsc::{self, Sender};
use std::thread;

use crate::kit::{Gate, Pool, Reply, Request, Response, throughout_eq, until};

/// Returns a pool with `in_flight: 1`, whose one request stays at the origin until the gate opens.
/// That request's visitor has left, but the origin is still working on it.
fn busy_pool(limit: &str) -> (Pool, Gate) {
    let limit = format!("origin_limit: {{in_flight: 1, {limit}}}");
    let (pool, gate) =
        (Pool::plan().shield("home").proxies("a").site(&limit).start(), Gate::closed());
    pool["a"].get("/");
    pool.origin.on("/search", Reply::fresh("results").held_at(&gate));
    let mut first = pool["home"].connect();
    first.ask("GET /search", &["Cookie: session=first"]);
    until("the place is taken", || pool.origin.count("/search") == 1);
    (pool, gate)
}

/// Sends a request in the background. `responses` gets the responses in the order in which they
/// arrive.
fn send(request: Request, responses: &Sender<Response>) {
    let responses = responses.clone();
    thread::spawn(move || responses.send(request.fetch()));
}

#[test]
fn past_the_queue_a_visitor_gets_a_plain_page_that_says_when_to_return() {
    let (pool, gate) = busy_pool("queue: 2, wait: 1m");
    let (answered, responses) = mpsc::channel();
    (0..3).for_each(|q| send(pool["a"].request("GET", &format!("/search?q={q}")), &answered));
    drop(answered);

    let refused = responses.recv().unwrap();
    assert_eq!(refused.status_and_detail(), (503, "origin-busy"));
    assert!(refused.header("Retry-After").unwrap().parse::<u32>().unwrap() > 0);
    assert_eq!(refused.header("Cache-Control"), Some("no-store"));
    assert_eq!(refused.header("Content-Type"), Some("text/html; charset=utf-8"));
    assert!(str::from_utf8(&refused.body).unwrap().contains("Please try again"));
    assert_eq!(pool["a"].get("/").text(), "the front page", "a copy needs no place");

    gate.open();
    assert_eq!(responses.iter().map(|response| response.status).collect::<Vec<_>>(), [200; 2]);
    (0..3).for_each(|q| assert_eq!(pool["a"].get(&format!("/search?q={q}")).text(), "results"));
    assert_eq!(pool.origin.peak("/search"), 1);
}

#[test]
fn a_place_stays_taken_after_its_visitor_leaves_and_nobody_waits_past_the_limit() {
    let (pool, gate) = busy_pool("wait: 500ms");
    assert_eq!(pool["a"].get("/search?q=next").status_and_detail(), (503, "origin-busy"));
    assert_eq!(pool.origin.count("/search"), 1);

    gate.open();
    until("the place is free", || pool["a"].get("/search?q=next").status == 200);
}

#[test]
fn a_visitor_who_leaves_the_queue_costs_the_origin_nothing() {
    let (pool, gate) = busy_pool("wait: 1m");
    let search = |who| pool["a"].request("GET", "/search").header("Cookie", who).send();
    let (hasty, patient) = (search("session=hasty"), search("session=patient"));
    throughout_eq(1, "searches at the origin", || pool.origin.count("/search"), 1);
    drop(hasty);
    throughout_eq(1, "searches at the origin", || pool.origin.count("/search"), 1);

    gate.open();
    assert_eq!(patient.finish().text(), "results");
    assert_eq!(search("session=last").finish().text(), "results");
    let asked = pool.origin.received("/search");
    let asked: Vec<_> = asked.iter().filter_map(|request| request.header("Cookie")).collect();
    assert_eq!(asked, ["session=first", "session=patient", "session=last"]);
}

#[test]
fn an_editor_gets_into_a_full_queue_and_is_served_within_four_turns() {
    let (pool, gate) = busy_pool("queue: 12, wait: 1m");
    let (answered, responses) = mpsc::channel();
    (0..13).for_each(|q| send(pool["a"].request("GET", &format!("/search?q={q}")), &answered));
    assert_eq!(responses.recv().unwrap().status, 503, "the queue is full");

    let post = pool["a"].request("POST", "/search").header("Cookie", "session=editor");
    let editor = post.body("").send();
    drop(answered);
    assert_eq!(responses.recv().unwrap().status, 503, "one of the crowd makes way");

    gate.open();
    assert_eq!(editor.finish().status, 200);
    assert_eq!(responses.iter().filter(|response| response.status == 200).count(), 11);
    let turn = pool.origin.received("/search").iter().position(|asked| asked.method() == "POST");
    assert!(matches!(turn, Some(1..=4)), "the editor had turn {turn:?}");
}

#[test]
fn neither_a_slow_upload_nor_a_long_download_holds_a_place() {
    let limit = "origin_limit: {in_flight: 1, wait: 1m}";
    let pool = Pool::plan().proxies("a").site(limit).start();
    let (uploads, gate) = (pool.origin.by_hand("/upload"), Gate::closed());
    pool.origin.on("/film", Reply::fresh("opening").then_wait_at(&gate).then(", credits"));

    let mut uploader = pool["a"].connect();
    uploader.ask("PUT /upload", &["Content-Length: 10"]).send_text("first");
    let (_, mut origin) = uploads.take();
    origin.read_through("first");
    let mut viewer = pool["a"].request("GET", "/film").send().head();
    viewer.expect("opening");
    assert_eq!(pool["a"].get("/").text(), "the front page");

    uploader.send_text(" last");
    origin.read_through(" last");
    origin.send_text("HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n");
    assert_eq!(uploader.response().status, 201);
    gate.open();
}
