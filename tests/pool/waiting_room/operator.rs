//! The room in the status, the metrics, the log and the notices.

use serde_json::Value;

use super::{LIMIT, Visitor, fill_origin, private};
use crate::common::chromium::Chromium;
use crate::kit::{Pool, Reply, SITE, require_programs, until, until_eq};

#[test]
fn every_node_tells_of_the_line_and_one_sends_a_notice_when_the_room_opens_and_closes() {
    let pool =
        Pool::plan().shield("home").dns("ns").proxies("a").site(LIMIT).top("notify: HOOK").write();
    pool.edit("HOOK", &format!("http://{}/hook", pool.origin.address));
    pool.origin.on("/hook", Reply::status(204));
    pool.origin.on("/results", private("your results"));
    pool.start("home ns a");
    let (gate, mut visitor) = (fill_origin(&pool), Visitor::default());
    let mut while_waiting = |what: &str, condition: &mut dyn FnMut() -> bool| {
        until(what, || visitor.wait_at(&pool["a"]).status == 503 && condition());
    };
    while_waiting("a gauge", &mut || pool["ns"].metric("floodway_waiting_room_visitors") == 1.0);
    let sentence = format!("The waiting room of {SITE} has 1 in line");
    while_waiting("the status", &mut || pool.run_ok("status").contains(&sentence));
    if require_programs(&["chromium"]) {
        let mut page = Chromium::open(&format!("http://{}/", pool["ns"].admin_address()));
        while_waiting("the page", &mut || {
            page.text(".admission .line") == "In line 1 the room is open"
        });
        assert_eq!(page.errors, [Value::Null; 0]);
    }

    gate.open();
    until("the visitor is let in", || visitor.open(&pool["a"], "/results").status == 200);
    let events = || {
        let notices = pool.origin.received("/hook").into_iter();
        let notices = notices.map(|post| serde_json::from_slice::<Value>(&post.body).unwrap());
        let events = notices.map(|notice| notice["event"].as_str().unwrap().to_owned());
        Vec::from_iter(events.filter(|event| event.starts_with("room")))
    };
    until_eq("the notices", events, ["room_opened", "room_closed"]);
    pool["ns"].until_logged(&format!("the waiting room of {SITE} is closed"));
    assert_eq!(pool["ns"].metric("floodway_waiting_room_open"), 0.0);
    assert!(pool["home"].metric("floodway_origin_busy_seconds_total") > 0.0);
}
