//! Those who do not join the line: visitors whom the public copy serves, and rules with a `priority`.

use super::{Visitor, full_pool, private};
use crate::kit::until;

#[test]
fn a_visitor_with_an_unknown_cookie_gets_the_public_copy_and_not_the_room() {
    let (pool, _gate) = full_pool("");
    for (cookie, wanted) in
        [("banner=1", (200, "public-copy")), ("session=1", (503, "waiting-room"))]
    {
        let request = Visitor::default().request(&pool["b"], "GET", "/").header("Cookie", cookie);
        assert_eq!(request.fetch().status_and_detail(), wanted);
    }
}

#[test]
fn high_priority_passes_the_line_but_earns_no_pass_and_low_priority_opens_no_room() {
    let rules = "cache: {rules: [{path: /alert, priority: high}, {query: 'q=*', priority: low}]}";
    let (pool, gate) = full_pool(rules);
    pool.origin.on("/alert", private("the river is rising"));
    let search = Visitor::default().open(&pool["a"], "/results?q=1");
    assert_eq!(search.status_and_detail(), (503, "origin-busy"));

    let mut visitor = Visitor::default();
    visitor.wait_at(&pool["a"]);
    let ticket = visitor.cookie.clone();
    assert_eq!(visitor.open(&pool["a"], "/alert").status_and_detail(), (503, "origin-busy"));
    gate.open();
    until("the alert is read", || visitor.open(&pool["a"], "/alert").status == 200);
    assert_eq!(visitor.cookie, ticket);
    let of_passes = "floodway_origin_busy_seconds_total rank=pass";
    until("it had the rank of a pass", || pool["home"].metric(of_passes) > 0.0);
}
