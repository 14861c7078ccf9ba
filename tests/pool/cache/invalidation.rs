//! A request that changes a page outdates its copies (RFC 9111 §4.4).

use super::{lone_proxy, shielded_proxy};
use std::time::Instant;

use crate::kit::{Gate, Pool, Reply, until, until_eq};

/// From now on `path` reads `text`, and any request but a GET gets `answer`.
fn publish(pool: &Pool, path: &str, text: &str, answer: Reply) {
    let page = Reply::fresh(text);
    pool.origin.on_each(path, move |request| match request.method() {
        "GET" => page.clone(),
        _ => answer.clone(),
    });
}

#[test]
fn only_an_unsafe_request_that_succeeds_outdates_the_copy() {
    let pool = lone_proxy();
    for (method, status, afterwards) in [
        ("POST", 200, "new"),
        ("POST", 303, "new"),
        ("PUT", 201, "new"),
        ("DELETE", 200, "new"),
        ("PATCH", 200, "new"),
        ("POST", 403, "old"),
        ("POST", 500, "old"),
        ("OPTIONS", 200, "old"),
    ] {
        let path = format!("/{method}/{status}");
        pool.origin.on(&path, Reply::fresh("old"));
        pool["a"].get(&path);

        publish(&pool, &path, "new", Reply::status(status));
        assert_eq!(pool["a"].request(method, &path).body("edit").fetch().status, status);
        assert_eq!(pool["a"].get(&path).text(), afterwards, "{path}");
    }
}

#[test]
fn a_form_outdates_the_page_that_it_leads_to_unless_that_is_another_sites() {
    let pool = Pool::plan().proxies("a").another_site("library.test").start();
    let at_library = pool["a"].request("GET", "/news").host("library.test");
    pool.origin.on("/news", Reply::fresh("no comments"));
    pool["a"].get("/news");
    at_library.fetch();

    pool.origin.on("/news", Reply::fresh("one comment"));
    for location in ["http://library.test/news", "../news#latest"] {
        pool.origin.on("/forms/comment", Reply::status(303).header("Location", location));
        pool["a"].request("POST", "/forms/comment").body("text=hello").fetch();
    }
    assert_eq!(pool["a"].get("/news").text(), "one comment");
    assert_eq!(at_library.fetch().text(), "no comments");
}

#[test]
fn an_edit_shows_at_once_where_it_was_made_and_soon_everywhere() {
    for plan in [Pool::plan(), Pool::plan().shield("home")] {
        let pool = plan.proxies("a b c").start();
        for editor in pool.nodes() {
            let path = format!("/notice/{}", editor.name);
            pool.origin.on(&path, Reply::fresh("nothing yet"));
            pool.nodes().for_each(|node| assert_eq!(node.get(&path).text(), "nothing yet"));

            publish(&pool, &path, "edited", Reply::ok("saved"));
            editor.request("PUT", &path).body("edited").fetch();
            assert_eq!(editor.get(&path).text(), "edited");
            for node in pool.nodes() {
                until_eq(&node.name, || node.get(&path).text().to_owned(), "edited");
            }
        }
    }
}

#[test]
fn a_fill_that_began_before_an_edit_does_not_undo_it() {
    let pool = shielded_proxy();
    let gate = Gate::closed();
    let slow = [
        ("/before-its-head", Reply::fresh("old").held_at(&gate)),
        ("/in-its-body", Reply::fresh("o").then_wait_at(&gate).then("ld")),
    ];
    let readers = slow.map(|(path, reply)| {
        pool.origin.on(path, reply);
        let reader = pool["a"].request("GET", path).send();
        until("the fill has begun", || pool.origin.count(path) == 1);

        publish(&pool, path, "new", Reply::ok("saved"));
        pool["a"].request("POST", path).body("edit").fetch();
        assert_eq!(pool["a"].get(path).text(), "new");
        (path, reader)
    });

    gate.open();
    for (path, reader) in readers {
        assert_eq!(reader.finish().text(), "old");
        pool.nodes().for_each(|node| assert_eq!(node.get(path).text(), "new"));
    }
}

#[test]
fn a_stream_of_forms_costs_about_a_fetch_a_second_and_leaves_the_page_for_a_dead_origin() {
    let pool = Pool::plan().shield("home").proxies("a b").start();
    let began = Instant::now();
    for votes in 0..200 {
        publish(&pool, "/poll", &votes.to_string(), Reply::ok("counted"));
        pool["a"].request("POST", "/poll").body("vote").fetch();
        pool.each("a b").for_each(|node| assert_eq!(node.get("/poll").status, 200));
    }
    let (fetches, seconds) = (pool.origin.count("/poll") - 200, began.elapsed().as_secs() as usize);
    assert!(fetches <= 12 + 2 * seconds, "{fetches} fetches in {seconds} s");
    for node in pool.nodes() {
        until_eq("the last vote", || node.get("/poll").text().to_owned(), "199");
    }

    pool["a"].request("POST", "/poll").body("vote").fetch();
    pool.origin.stop();
    until_eq(
        "the page",
        || pool["a"].get("/poll").cache("detail").map(String::from),
        Some("origin-failing".to_owned()),
    );
    assert_eq!(pool["b"].get("/poll").text(), "199");
}
