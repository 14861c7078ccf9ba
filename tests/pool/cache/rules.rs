//! Rules by `query`, and `ignore_vary`.

use crate::kit::{Pool, Reply};

#[test]
fn a_rule_by_query_applies_to_those_urls_alone() {
    let rules =
        "cache: {rules: [{query: 'action=edit', bypass: true}, {path: /a, query: 'q=*', ttl: 1h}]}";
    let pool = Pool::plan().proxies("a").site(rules).start();
    pool.origin.on("/a", Reply::ok("page").header("Cache-Control", "no-store"));
    for (target, wanted) in
        [("/a?q=1&action=edit", "rule"), ("/a?x=1&q=1", ""), ("/a?x=1", "no-store")]
    {
        assert_eq!(pool["a"].get(target).status_and_detail(), (200, wanted), "{target}");
    }
}

#[test]
fn one_copy_serves_every_browser_if_a_rule_ignores_that_field_and_the_preset_still_holds() {
    let site = "app: wordpress, cache: {rules: [{path: /*, ignore_vary: [user-agent]}]}";
    let pool = Pool::plan().shield("home").proxies("a b").site(site).start();
    pool.origin.on_each("/news", |request| {
        Reply::fresh(request.header("Language").unwrap()).header("Vary", "User-Agent, Language")
    });
    for (number, node) in pool.nodes().chain(pool.nodes()).enumerate() {
        let (browser, language) = (format!("Browser/{number}"), ["en", "ja"][number % 2]);
        let request = node.request("GET", "/news").header("User-Agent", &browser);
        assert_eq!(request.header("Language", language).fetch().text(), language);
    }
    assert_eq!(pool.origin.count("/news"), 2);
    assert_eq!(pool["a"].get("/wp-login.php").cache("detail"), Some("rule"));
}
