//! Who gets a pass or is staff, and what that is worth.

use super::{Visitor, fill_origin, full_pool, plan};
use crate::kit::{Gate, HTTP_PORT, Reply, SITE, until};

#[test]
fn in_calm_times_only_a_visitor_with_a_session_gets_a_pass_and_it_keeps_them_out_of_the_line() {
    let pool = plan("");
    pool.start("home a b");
    pool.origin.on("/sign-in", Reply::ok("welcome").header("Set-Cookie", "session=1"));
    let mut visitor = Visitor::default();
    for target in ["/", "/results"] {
        until("the origin is reached", || visitor.open(&pool["a"], target).status == 200);
        assert_eq!(visitor.cookie, None, "{target}");
    }
    assert_eq!(visitor.open(&pool["a"], "/sign-in").header("Cache-Control"), Some("private"));
    assert!(visitor.cookie.is_some());

    let gate = fill_origin(&pool);
    Visitor::default().wait_at(&pool["b"]);
    assert_eq!(visitor.open(&pool["b"], "/results").status_and_detail(), (503, "origin-busy"));
    gate.open();
    until("the visitor goes on", || visitor.open(&pool["b"], "/results").status == 200);
}

#[test]
fn the_pools_cookie_makes_no_request_personal_and_reaches_neither_the_origin_nor_a_copy() {
    let (pool, gate) = full_pool("");
    pool.origin.on("/news", Reply::fresh("news"));
    let mut visitor = Visitor::default();
    visitor.wait_at(&pool["a"]);
    gate.open();
    until("the visitor is given a pass", || {
        let response = visitor.open(&pool["a"], "/results");
        response.status == 200 && response.header("Set-Cookie").is_some()
    });
    assert_eq!(visitor.open(&pool["a"], "/news").text(), "news");

    let hit = pool["a"].get("/news");
    assert_eq!((hit.cache("hit"), hit.header("Set-Cookie")), (Some(""), None));
    assert_eq!(visitor.open(&pool["a"], "/news").cache("hit"), Some(""));
    let cookies = format!("a=1; {}; b=2", visitor.cookie.unwrap());
    pool["a"].request("GET", "/results").header("Cookie", &cookies).fetch();
    assert_eq!(pool.origin.received("/results").last().unwrap().header("Cookie"), Some("a=1; b=2"));
}

#[test]
fn a_shared_page_that_is_outdated_on_its_way_is_no_way_past_the_line() {
    let (pool, gate) = full_pool("");
    let mut first = Visitor::default();
    until("the room is open", || {
        first.wait_at(&pool["a"]);
        pool["a"].metric("floodway_waiting_room_open") == 1.0
    });
    gate.open();
    until("nobody is in line", || {
        let newcomer = Visitor::default().request(&pool["a"], "POST", "/results").body("");
        pool["a"].metric("floodway_waiting_room_visitors") == 0.0 && newcomer.fetch().status == 200
    });

    let held = Gate::closed();
    pool.origin.on("/form", Reply::fresh("the form").held_at(&held));
    let visitor = Visitor::default().request(&pool["a"], "GET", "/form").send();
    until("the form is being fetched", || pool.origin.count("/form") == 1);
    pool.run_ok(&format!("purge http://{SITE}/form"));
    held.open();
    let form = visitor.finish();
    assert_eq!((form.text(), form.header("Set-Cookie")), ("the form", None));
}

#[test]
fn staff_never_see_the_room_and_a_visitor_cannot_claim_to_be_staff() {
    let (pool, _gate) = full_pool("");
    let link = pool.run_ok(&format!("pass {SITE} --for 1h"));
    let target =
        link.lines().next().unwrap().strip_prefix(&format!("http://{SITE}:{HTTP_PORT}")).unwrap();
    let (mut staff, mut outsider) = (Visitor::default(), Visitor::default());
    assert_eq!(staff.open(&pool["a"], target).header("Location"), Some("/"));
    assert_eq!(outsider.open(&pool["a"], &target[..target.len() - 2]).status, 403);

    let claim =
        outsider.request(&pool["b"], "GET", "/results").header("Floodway-Priority", "staff");
    assert_eq!(claim.fetch().status_and_detail(), (503, "waiting-room"));
    assert_eq!(staff.open(&pool["b"], "/results").status_and_detail(), (503, "origin-busy"));

    pool.edit("origin_limit:", "staff_from: [127.0.0.0/8], origin_limit:");
    pool["b"].reload();
    assert_eq!(outsider.open(&pool["b"], "/results").status_and_detail(), (503, "origin-busy"));
}
