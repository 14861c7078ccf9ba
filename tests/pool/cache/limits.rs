//! What a proxy refuses: too much, too slow, unclear, or meant for someone else.

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Gate, Origin, Pool, Reply, SITE, until};

#[test]
fn a_head_full_of_cookies_passes_and_one_past_the_limit_gets_431() {
    let pool = shielded_proxy();
    pool.origin.on("/page", Reply::ok("page"));
    let page = || pool["a"].request("GET", "/page");
    let with_cookie = |bytes| page().header("Cookie", &format!("jar={}", "x".repeat(bytes)));
    let with_fields =
        |count| (0..count).fold(page(), |page, n| page.header(&format!("X-{n}"), "1"));

    assert_eq!([with_cookie(66_000).fetch().status, with_fields(101).fetch().status], [431; 2]);
    assert_eq!(pool.origin.count("/page"), 0);
    assert_eq!([with_cookie(65_000).fetch().status, with_fields(99).fetch().status], [200; 2]);
}

#[test]
fn a_head_that_never_ends_gets_408_and_silence_is_hung_up_on() {
    let pool = lone_proxy();
    let [mut regular, mut slow, mut silent] = [(); 3].map(|()| pool["a"].connect());
    assert_eq!(regular.ask("GET /", &[]).response().status, 200);
    slow.send_text("GET / HTTP/1.1\r\nHo");

    assert_eq!(slow.response().status, 408);
    assert_eq!(silent.rest().unwrap(), "");
    // Between requests a connection may be idle for much longer.
    assert_eq!(regular.ask("GET /", &[]).response().status, 200);
}

#[test]
fn a_node_with_few_descriptors_turns_visitors_away_and_keeps_those_it_has() {
    let pool = Pool::plan().proxies("a").write();
    pool["a"].start_after("ulimit -n 300");
    let gate = Gate::closed();
    pool.origin.on("/film", Reply::fresh("opening").then_wait_at(&gate).then(", credits"));

    let mut viewers = Vec::new();
    let refused = loop {
        let viewer = pool["a"].request("GET", "/film").send().head();
        if viewer.so_far.status != 200 {
            break viewer.so_far;
        }
        viewers.push(viewer);
    };
    assert_eq!((refused.status, refused.header("Retry-After").is_some()), (503, true));
    assert!((16..=200).contains(&viewers.len()), "it took {} visitors", viewers.len());
    assert_eq!(pool["a"].admin("/healthz").fetch().status, 200);

    gate.open();
    viewers.into_iter().for_each(|viewer| assert_eq!(viewer.finish().text(), "opening, credits"));
    let front_page = pool["a"].request("GET", "/");
    until("there is room again", || front_page.try_fetch().is_ok_and(|page| page.status == 200));
}

#[test]
fn a_request_whose_length_is_unclear_is_refused_and_ends_its_connection() {
    let pool = lone_proxy();
    pool.origin.on("/form", Reply::ok("thank you"));
    for fields in [
        &["Content-Length: 5", "Transfer-Encoding: chunked"][..],
        &["Transfer-Encoding: chunked", "Content-Length: 5"],
        &["Content-Length: 5", "Content-Length: 6"],
        &["Content-Length: +5"],
        &["Content-Length : 5"],
        &["Transfer-Encoding: chunked, identity"],
    ] {
        let mut visitor = pool["a"].connect();
        assert_eq!(visitor.ask("GET /", &[]).response().status, 200);
        visitor.ask("POST /form", fields).send_text("0\r\n\r\n");
        assert_eq!(visitor.response().status, 400, "{fields:?}");
        assert_eq!(visitor.rest().unwrap(), "", "{fields:?}");
    }
    assert_eq!(pool.origin.count("/form"), 0);
}

#[test]
fn a_request_must_name_exactly_one_host() {
    let pool = lone_proxy();
    let none = pool["a"].connect().send_text("GET / HTTP/1.1\r\n\r\n").response();
    let two = pool["a"].connect().ask("GET /", &["Host: library.test"]).response();
    assert_eq!([none.status_and_detail(), two.status_and_detail()], [(400, "bad-host"); 2]);
    assert_eq!(pool.origin.count("/"), 0);
}

#[test]
fn a_proxy_fetches_nothing_from_a_server_that_is_not_a_sites_origin() {
    let pool = lone_proxy();
    let bystander = Origin::start(pool.origin.address.ip());
    let address = bystander.address;
    let ask = |request: String| pool["a"].connect().ask(&request, &[]).response();

    assert_eq!(ask(format!("CONNECT {address}")).status_and_detail(), (405, "tunnel"));
    assert_eq!(ask(format!("GET http://{address}/")).status_and_detail(), (421, "unknown-site"));
    assert_eq!(ask(format!("GET http://{SITE}@{address}/")).status / 100, 4);
    assert_eq!(pool["a"].request("GET", "/").host(&address.to_string()).fetch().status, 421);
    assert_eq!(pool.origin.count("/"), 0);

    // A full URL is fine if it is a site's, and its port chooses nothing.
    assert_eq!(ask(format!("GET http://{SITE}:{}/", address.port())).text(), "the front page");
    assert_eq!([pool.origin.count("/"), bystander.count("/")], [1, 0]);
}
