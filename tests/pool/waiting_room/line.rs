//! Who waits, and how a place in line is kept.

use super::{Visitor, fill_origin, full_pool, page, plan};
use crate::kit::{Node, SITE, until, until_eq};

fn position(visitor: &mut Visitor, node: &Node) -> u32 {
    let response = visitor.wait_at(node);
    let (_, rest) = page(&response).split_once("Your place <b>").unwrap();
    rest.split('<').next().unwrap().parse().unwrap()
}

#[test]
fn a_browser_waits_at_any_node_until_the_origin_has_room() {
    let pool = plan("");
    pool.start("home a b");
    until("the page is known to be private", || pool["b"].get("/results").status == 200);
    let (gate, mut visitor) = (fill_origin(&pool), Visitor::default());
    let waiting = visitor.wait_at(&pool["a"]);
    let fields = ["Cache-Control", "Refresh", "Retry-After"].map(|name| waiting.header(name));
    assert_eq!(fields, [Some("no-store"), Some("1; url=/results"), Some("1")]);
    assert!(!page(&waiting).contains("<script"));
    assert_eq!(visitor.open(&pool["b"], "/").text(), "the front page", "a copy needs no turn");
    visitor.wait_at(&pool["b"]);

    gate.open();
    until("the visitor is let in", || visitor.open(&pool["b"], "/results").status == 200);
    let asked = pool.origin.received("/results");
    assert_eq!((asked.len(), asked[1].header("Cookie")), (2, None));
    assert_eq!(pool["b"].metric("floodway_waiting_room_admissions_total"), 1.0);
    assert_eq!(pool["b"].metric("floodway_http_failures_total"), 0.0);
}

#[test]
fn scripts_images_and_forms_from_other_sites_never_wait_in_the_room() {
    let (pool, _gate) = full_pool("");
    let browser = |method| Visitor::default().request(&pool["a"], method, "/results");
    for request in [
        pool["a"].request("GET", "/results"),
        browser("GET").header("Sec-Fetch-Dest", "image"),
        browser("POST").header("Origin", "https://pay.example").body("paid=1"),
    ] {
        let response = request.fetch();
        assert_eq!(response.status_and_detail(), (503, "origin-busy"));
        assert_eq!(response.header("Set-Cookie"), None);
    }
}

#[test]
fn with_the_room_off_a_browser_gets_an_error_and_no_cookie() {
    let (pool, _gate) = full_pool("waiting_room: off");
    let response = Visitor::default().open(&pool["a"], "/results");
    assert_eq!(
        (response.status_and_detail(), response.header("Set-Cookie")),
        ((503, "origin-busy"), None)
    );
}

#[test]
fn a_place_outlives_its_proxy_and_is_not_gained_by_reloading_or_by_editing_the_cookie() {
    let (pool, _gate) = full_pool("");
    let mut line = vec![Visitor::default(); 5];
    line.iter_mut().for_each(|visitor| _ = visitor.wait_at(&pool["a"]));
    pool.kill("a");
    // All of them reload many times a second. A place is an estimate, which may be out by one or two.
    let mut positions =
        || Vec::from_iter(line.iter_mut().map(|visitor| position(visitor, &pool["b"])));
    until("all are counted, in order", || {
        let positions = positions();
        positions.is_sorted() && positions[0] <= 2 && (4..=7).contains(&positions[4])
    });

    let mut edited = line[0].clone();
    let cookie = edited.cookie.as_mut().unwrap();
    let letter = if cookie.as_bytes()[12] == b'A' { "B" } else { "A" };
    cookie.replace_range(12..13, letter);
    until("the forger is last", || {
        line.iter_mut().for_each(|visitor| _ = visitor.wait_at(&pool["b"]));
        let place = position(&mut edited.clone(), &pool["b"]);
        assert!(place > 2, "an edited ticket has place {place}");
        place >= 6
    });

    let waiting = || pool["home"].status()["sites"][SITE]["admission"]["waiting"].clone();
    until_eq("those who left, in line", waiting, 0);
}

#[test]
fn a_form_that_is_not_sent_says_so_and_is_never_repeated_as_a_get() {
    let (pool, gate) = full_pool("");
    let mut visitor = Visitor::default();
    let send_form = |visitor: &mut Visitor| {
        visitor.send(&visitor.request(&pool["a"], "POST", "/results").body("name=Aiko"))
    };
    let waiting = send_form(&mut visitor);
    assert_eq!(waiting.header("Refresh"), Some("1; url=/.floodway/waiting-room"));
    assert!(page(&waiting).contains("your form has not been sent"));

    gate.open();
    until("it is the visitor's turn", || {
        visitor.open(&pool["b"], "/.floodway/waiting-room").status == 200
    });
    assert_eq!(pool.origin.count("/results"), 0);
    assert_eq!(send_form(&mut visitor).text(), "your results");
    assert_eq!(pool.origin.received("/results")[0].body, b"name=Aiko");
}
