//! The way to the origin: its connections, its failures, and the fields that stop at each hop.

use std::io::Write;

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Forwarder, Gate, HTTP_PORT, Pool, Reply, until};

#[test]
fn a_silent_origin_is_a_504_and_a_refusing_one_a_502_on_either_side_of_the_shield() {
    let limit = "origin_limit: {timeout: 300ms}";
    let pool = Pool::plan().shield("home").proxies("a").site(limit).start();
    let never = Gate::closed();
    pool.origin.on("/report", Reply::fresh("too late").held_at(&never));
    let everyone_gets = |wanted| {
        for node in pool.nodes() {
            assert_eq!(node.get("/report").status_and_detail(), wanted);
            assert_eq!(
                node.request("POST", "/report").body("form").fetch().status_and_detail(),
                wanted
            );
        }
    };

    everyone_gets((504, "origin-timeout"));
    pool.origin.stop();
    everyone_gets((502, "origin-unreachable"));
    never.open();
}

#[test]
fn connections_to_the_origin_are_used_again() {
    let pool = lone_proxy();
    pool.origin.on("/page", Reply::fresh("page"));
    (0..40).for_each(|number| assert_eq!(pool["a"].get(&format!("/page?{number}")).text(), "page"));

    // A request may set out just before the last one's connection is free.
    let requests = pool.origin.received("/page");
    let connections = requests.iter().filter(|request| !request.on_kept_connection).count();
    assert!(connections <= 5, "40 requests took {connections} connections");
}

#[test]
fn when_a_kept_connection_closes_a_get_is_sent_again_and_a_post_is_not() {
    let pool = lone_proxy();
    for (method, status, times_sent) in [("GET", 200, 2), ("POST", 502, 1)] {
        let mut attempts = 0;
        until("a request has met a closing connection", || {
            attempts += 1;
            let path = format!("/{method}/{attempts}");
            pool.origin.on_each(&path, |request| {
                if request.on_kept_connection { Reply::hang_up() } else { Reply::ok("done") }
            });
            let response = pool["a"].request(method, &path).body("").fetch();

            let sent = pool.origin.received(&path);
            let wanted = if sent[0].on_kept_connection { (status, times_sent) } else { (200, 1) };
            assert_eq!((response.status, sent.len()), wanted, "{path}");
            sent[0].on_kept_connection
        });
    }
}

#[test]
fn an_origin_that_leads_back_to_the_pool_is_reported_as_a_loop() {
    let pool = Pool::plan().proxies("a").write();
    let way_back = Forwarder::start((pool.origin.address.ip(), 0), (pool["a"].ip, HTTP_PORT));
    pool["a"].start_from(pool.file_with_origin(&format!("http://{}", way_back.address)));

    for request in [pool["a"].request("GET", "/"), pool["a"].request("POST", "/").body("form")] {
        let response = request.fetch();
        assert_eq!(response.status, 508);
        assert!(str::from_utf8(&response.body).unwrap().contains("leads back"));
    }
    assert_eq!(pool["a"].metric("floodway_origin_requests_total"), 2.0);
}

#[test]
fn hop_by_hop_fields_stop_at_the_pool_in_both_directions() {
    let pool = shielded_proxy();
    let hop = [("Connection", "X-Hop"), ("X-Hop", "1"), ("Keep-Alive", "timeout=5")];
    let page = hop.iter().fold(Reply::fresh("page"), |page, (n, v)| page.header(n, v));
    pool.origin.on("/page", page.header("X-End", "2"));

    // A fill, a copy, and a request that is passed on.
    for method in ["GET", "GET", "POST"] {
        let request = pool["a"].request(method, "/page").header("X-End", "3");
        let response = hop.iter().fold(request, |request, (n, v)| request.header(n, v)).fetch();
        let received = pool.origin.received("/page").pop().unwrap();
        for (name, _) in hop {
            assert_eq!([response.header(name), received.header(name)], [None; 2], "{name}");
        }
        assert_eq!([response.header("X-End"), received.header("X-End")], [Some("2"), Some("3")]);
        assert!(received.header("Via").unwrap().contains("1.1 home."), "{received:?}");
    }
}

#[test]
fn interim_responses_are_not_mistaken_for_the_page() {
    let pool = lone_proxy();
    pool.origin.on_socket("/page", |mut socket| {
        socket.write_all(b"HTTP/1.1 102 Processing\r\n\r\n")?;
        socket.write_all(b"HTTP/1.1 103 Early Hints\r\nLink: </site.css>; rel=preload\r\n\r\n")?;
        socket.write_all(b"HTTP/1.1 200 OK\r\nCache-Control: max-age=3600\r\n\r\npage")
    });
    let mut visitor = pool["a"].connect();
    for _ in 0..2 {
        let response = visitor.ask("GET /page", &[]).response();
        assert_eq!((response.text(), response.header("Link")), ("page", None));
    }
    assert_eq!(pool.origin.count("/page"), 1);
}
