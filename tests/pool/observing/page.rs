//! The status page, as Chromium shows it.

use serde_json::json;

use super::chromium::Chromium;
use super::{BLOG, WATCHED, log_visits};
use crate::kit::{Crowd, Pool, Reply, SITE, has, until, until_eq};

/// Markup that a log may hold, and that runs if a page takes it for markup.
const MARKUP: &str = "/<img/src=x/onerror=document.title=1>";

#[test]
fn the_page_follows_a_crowd_on_a_phone_and_says_when_its_node_falls_silent() {
    if !has("chromium") {
        return;
    }
    let plan =
        Pool::plan().shield("home").dns("ns").proxies("a b").another_site_with(BLOG, WATCHED);
    let pool = plan.site("trigger: {rate: 10, window: 1s}, release: {after: 1s}").write();
    log_visits(&pool, "/", 0);
    pool.start("home ns a b");
    pool.origin.on("/news", Reply::fresh("news"));
    let mut page = Chromium::open(&format!("http://{}/", pool["ns"].admin_address()));
    let phone = json!({"width": 360, "height": 740, "deviceScaleFactor": 1, "mobile": false});
    page.call("Emulation.setDeviceMetricsOverride", phone);
    until_eq("the headline", || page.text("h1"), "All is calm");
    assert!(page.text(".nodes").contains("of 256 MiB"), "{}", page.text(".nodes"));

    let crowd = Crowd::arrive(30, pool.each("a b").map(|node| node.request("GET", "/news")));
    until_eq("the headline", || page.text("h1"), format!("{SITE} is diverted"));
    assert!(page.text(".why").contains("by a crowd"), "{}", page.text(".why"));
    until("most is kept from the origin", || {
        page.text(".site:nth-child(2) .kept .figure")
            .trim_end_matches('%')
            .parse()
            .is_ok_and(|kept: f64| kept > 90.0)
    });
    until_eq("the hottest URL", || page.text(".hottest li:first-child code"), "/news");
    assert_eq!(page.eval("document.querySelectorAll('.threshold').length"), 4);
    until("a curve", || {
        page.eval("document.querySelector('polyline.visitors').getBBox().height > 0") == true
    });
    crowd.leave_with("news");

    let long = format!("/{}", "long".repeat(500));
    (0..3).for_each(|_| drop(pool["a"].get(&long)));
    log_visits(&pool, MARKUP, 3);
    pool.kill("b");
    until_eq("the concerns", || page.text(".concerns"), "b is down.");
    until_eq("the headline", || page.text("h1"), "The pool needs attention");
    assert!(page.text(".diversions li").contains("by a crowd"));
    until("visitors' URLs are shown as text", || {
        ["/longlong", MARKUP].iter().all(|url| page.text(".hottest").contains(url))
    });
    assert_eq!(page.eval("document.images.length"), 0);
    assert_eq!(page.eval("document.documentElement.scrollWidth <= innerWidth"), true);

    let [light, dark] = ["light", "dark"].map(|scheme| {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        page.call("Emulation.setEmulatedMedia", features);
        page.eval("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(light, dark);
    assert!(page.errors.is_empty(), "{:#?}", page.errors);
    assert_eq!(page.eval("document.body.innerHTML = '<b>markup</b>'"), "TypeError");

    pool["ns"].freeze();
    until("a warning", || page.text("#silence").starts_with("ns is not answering."));
    assert_eq!(page.text("#pulse"), "Not live");
    pool.kill("ns");
    pool.start("ns");
    until_eq("the warning", || page.text("#silence"), "");
    until("the past is back", || page.text(".diversions li").contains("by a crowd"));
}
