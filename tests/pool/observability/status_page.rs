//! The status page, as Chromium shows it.

use serde_json::json;

use super::{BLOG, WATCHED, log_answers, log_visits};
use crate::common::chromium::Chromium;
use crate::kit::{Crowd, Pool, Reply, SITE, require_programs, until, until_eq};

/// Markup that a log may hold, and that runs if a page takes it for markup.
const MARKUP: &str = "/<img/src=x/onerror=document.title=1>";

#[test]
fn the_page_follows_a_crowd_on_a_phone_and_says_when_its_node_falls_silent() {
    if !require_programs(&["chromium"]) {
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
    until_eq("the headline", || page.text("h1"), "No visitors in the last minute");
    assert!(page.text(".nodes").contains("of 256 MiB"), "{}", page.text(".nodes"));

    let crowd = Crowd::arrive(30, pool.each("a b").map(|node| node.request("GET", "/news")));
    until_eq("the headline", || page.text("h1"), "Visitors are being served");
    until("a diversion", || page.text(".summary p").starts_with(&format!("{SITE} is diverted.")));
    until("its release waits", || page.text(".waits").contains("for the crowd to leave"));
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
    for end in ["one", "two"] {
        log_visits(&pool, &format!("/{}/{end}", "alike".repeat(20)), 3);
    }
    pool.kill("b");
    until_eq("the concerns", || page.text(".concerns"), "b is down.");
    until_eq(
        "the headline",
        || page.text("h1"),
        "Visitors are being served, but the pool needs attention",
    );
    assert!(page.text(".diversions li").contains("by a crowd"));
    until("visitors' URLs are shown as text", || {
        ["/longlong", MARKUP, "alike/one", "alike/two"]
            .iter()
            .all(|url| page.text(".hottest").contains(url))
    });
    let is_whole = "(url) => url.scrollWidth <= url.clientWidth";
    assert_eq!(
        page.eval(&format!("[...document.querySelectorAll('.hottest code')].every({is_whole})")),
        true
    );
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
    assert_eq!(page.eval("getComputedStyle(document.querySelector('main')).opacity"), "1");
    page.eval(
        "window.announced = 0; new MutationObserver(() => announced++).observe(
            document.querySelector('[role=alert]'), {childList: true, subtree: true, characterData: true})",
    );
    let age = page.text("#age");
    pool.kill("ns");
    until("the figures grow older", || page.text("#age") != age);
    assert_eq!(page.eval("announced"), 0);
    pool.start("ns");
    until_eq("the warning", || page.text("#silence"), "");
    until("the past is back", || page.text(".diversions li").contains("by a crowd"));
}

#[test]
fn the_page_leads_with_the_site_that_fails_and_says_when_its_first_figures_do_not_come() {
    if !require_programs(&["chromium"]) {
        return;
    }
    let pool = Pool::plan().shield("home").proxies("a").another_site_with(BLOG, WATCHED).write();
    log_visits(&pool, "/", 0);
    pool.start("home a");
    pool.origin.on("/broken", Reply::status(502));
    pool["home"].get("/broken");
    log_visits(&pool, "/", 3);
    log_answers(&pool, "/", 503, 1);

    let mut page = Chromium::open(&format!("http://{}/", pool["a"].admin_address()));
    let headline = format!("100% of requests to {SITE} fail, and 1 more site needs attention");
    until_eq("the headline", || page.text("h1.bad"), headline);
    assert_eq!(page.text(".site h2"), format!("{SITE} {BLOG}"));
    assert_eq!(page.text(".failed.bad dd"), "100% 1 of 1 in 60 s 25.0% 1 of 4 in 60 s");
    assert_eq!(page.text(".kept .figure"), "0% 0%");

    // The browser holds the request, as a stalled tunnel would.
    page.call("Fetch.enable", json!({"patterns": [{"urlPattern": "*/overview.json*"}]}));
    page.call("Page.reload", json!({}));
    until("a warning", || page.text("#silence").starts_with("This node is not answering."));
    page.call("Fetch.disable", json!({}));
    until("the figures come", || page.text("#silence").is_empty() && !page.text("h1").is_empty());
}
