//! When the origin or another node fails: a stale copy is served, and half a body never passes as
//! whole.

use std::io::{self, ErrorKind, Write};
use std::time::Duration;

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Gate, Pool, Reply, SITE, until};

const SERVED_STALE: (u16, &str) = (200, "origin-failing");

#[test]
fn the_last_good_copy_is_served_for_each_way_in_which_an_origin_fails() {
    let pool = lone_proxy();
    let never = Gate::closed();
    for (path, failure) in [
        ("/error", Reply::status(500).then("database error")),
        ("/lasting-error", Reply::status(503).header("Cache-Control", "max-age=3600")),
        ("/throttled", Reply::status(429)),
        ("/silence", Reply::hang_up()),
        ("/cut", Reply::fresh("half").then_hang_up().then(" a page")),
        ("/hang", Reply::fresh("too late").held_at(&never)),
    ] {
        pool.origin.on(path, Reply::expired("shelters"));
        pool["a"].get(path);

        pool.origin.on(path, failure);
        for _ in 0..2 {
            let response = pool["a"].get(path);
            assert_eq!(
                (response.status_and_detail(), response.text()),
                (SERVED_STALE, "shelters"),
                "{path}"
            );
        }
    }
    never.open();
}

#[test]
fn errors_never_replace_the_copy_and_a_recovered_origin_does() {
    let pool = lone_proxy();
    pool.origin.on("/news", Reply::expired("old news"));
    pool["a"].get("/news");

    pool.origin.on("/news", Reply::status(503).header("Cache-Control", "max-age=3600"));
    until("the origin has failed twice", || {
        assert_eq!(pool["a"].get("/news").text(), "old news");
        pool.origin.count("/news") >= 3
    });

    pool.origin.on("/news", Reply::fresh("good news"));
    until("the new page is served", || pool["a"].get("/news").text() == "good news");
}

#[test]
fn a_stale_copy_is_served_for_a_dead_origin_only_if_its_directives_allow() {
    let pool = Pool::plan().proxies("a").site("cache: {stale: 10m}").start();
    let refused = (502, "origin-unreachable");
    let cases = [
        ("/recent", "max-age=60", "100", SERVED_STALE),
        ("/ancient", "max-age=60", "1000", refused),
        ("/lenient", "max-age=60, stale-if-error=5000", "1000", SERVED_STALE),
        ("/brief", "max-age=60, stale-if-error=10", "100", refused),
        ("/strict", "max-age=60, must-revalidate", "100", refused),
        ("/strict-for-proxies", "max-age=60, proxy-revalidate", "100", refused),
    ];
    for (path, directives, age, _) in cases {
        pool.origin
            .on(path, Reply::ok("page").header("Cache-Control", directives).header("Age", age));
        assert_eq!(pool["a"].get(path).text(), "page");
    }

    pool.origin.stop();
    for (path, _, _, wanted) in cases {
        assert_eq!(pool["a"].get(path).status_and_detail(), wanted, "{path}");
    }
    let signed_in = pool["a"].request("GET", "/recent").header("Cookie", "session=ann");
    assert_eq!(signed_in.fetch().status_and_detail(), refused);
}

#[test]
fn a_proxy_serves_the_shields_stale_copy_and_keeps_it_when_the_shield_dies() {
    let pool = shielded_proxy();
    pool.origin.on("/news", Reply::expired("shelters"));
    pool["home"].get("/news");

    pool.origin.stop();
    assert_eq!(pool["a"].get("/news").text(), "shelters");
    pool.kill("home");
    pool.settle();
    let response = pool["a"].get("/news");
    assert_eq!((response.status_and_detail(), response.text()), (SERVED_STALE, "shelters"));
}

#[test]
fn a_page_that_was_made_private_is_not_served_stale() {
    let pool = lone_proxy();
    pool.origin.on("/list", Reply::expired("names and addresses"));
    pool["a"].get("/list");
    pool.origin.on("/list", Reply::ok("please sign in").header("Cache-Control", "private"));
    pool["a"].get("/list");

    pool.origin.stop();
    assert_eq!(pool["a"].get("/list").status, 502);
}

#[test]
fn an_http_1_0_visitor_can_tell_a_cut_body_from_a_whole_one() {
    let pool = shielded_proxy();
    let start = |path: &str, rest: fn(Reply) -> Reply| {
        let (gate, mut visitor) = (Gate::closed(), pool["a"].connect());
        pool.origin.on(path, rest(Reply::fresh("the start").chunked(true).then_wait_at(&gate)));
        visitor
            .send_text(&format!("GET {path} HTTP/1.0\r\nHost: {SITE}\r\n\r\n"))
            .read_through("the start");
        gate.open();
        visitor.rest().map_err(|error| error.kind())
    };
    // With no chunks and no length, only a reset can tell the visitor that the body was cut.
    assert_eq!(start("/whole", |reply| reply.then(", the end")), Ok(", the end".into()));
    assert_eq!(start("/cut", Reply::then_hang_up), Err(ErrorKind::ConnectionReset));
}

#[test]
fn an_http_1_0_origin_ends_a_body_by_closing_but_not_by_resetting() {
    let pool = lone_proxy();
    let page = "HTTP/1.0 200 OK\r\nCache-Control: max-age=3600\r\n\r\nthe start";
    pool.origin.on_socket("/whole", |mut socket| socket.write_all(page.as_bytes()));
    assert_eq!([(); 2].map(|()| pool["a"].get("/whole").text().to_owned()), ["the start"; 2]);
    assert_eq!(pool.origin.count("/whole"), 1);

    let gate = Gate::closed();
    let held = gate.clone();
    pool.origin.on_socket("/cut", move |mut socket| {
        socket.write_all(page.as_bytes())?;
        held.pass();
        socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO))
    });
    let mut visitor = pool["a"].request("GET", "/cut").send().head();
    visitor.expect("the start");
    gate.open();
    visitor.try_finish().expect_err("half a page passed for a whole one");
    pool.origin.on("/cut", Reply::fresh("all of it"));
    assert_eq!(pool["a"].get("/cut").text(), "all of it");
}

/// Kills a proxy while another is half-way through reading a body from it. The origin then serves
/// `next`.
fn lose_a_proxy_in_mid_body(next: &str) -> io::Result<String> {
    let pool = Pool::plan().proxies("a b").start();
    let gate = Gate::closed();
    pool.origin.on("/file", Reply::fresh("first half, ").then_wait_at(&gate).then("second half"));
    let mut visitors = ["a", "b"].map(|node| pool[node].request("GET", "/file").send().head());
    visitors.iter_mut().for_each(|visitor| visitor.expect("first half, "));
    let [at_a, at_b] = visitors;
    let (home, visitor) =
        if at_a.so_far.cache("detail") == Some("peer") { ("b", at_a) } else { ("a", at_b) };

    pool.origin.on("/file", Reply::fresh(next));
    pool.kill(home);
    gate.open();
    Ok(visitor.try_finish()?.text().into())
}

#[test]
fn a_download_outlives_the_proxy_that_it_came_from() {
    let same = "first half, second half";
    assert_eq!(lose_a_proxy_in_mid_body(same).unwrap(), same);
}

#[test]
fn a_download_is_never_spliced_from_two_versions() {
    let broken = lose_a_proxy_in_mid_body("FIRST HALF, SECOND HALF").unwrap_err();
    assert_eq!(broken.kind(), ErrorKind::UnexpectedEof);
}
