//! What a visitor is shown in place of the site.

use std::fs;

use serde_json::Value;

use super::{Visitor, fill_origin, full_pool, page, plan};

#[test]
fn the_sites_own_pages_replace_the_built_in_ones_and_are_read_again_at_a_reload() {
    let pool = plan("pages: {waiting: waiting.html, error: error.html}");
    fs::write(pool.path("waiting.html"), "\u{feff}あなたは{{position}}番目です").unwrap();
    fs::write(pool.path("error.html"), "{{status}}: {{cause}}").unwrap();
    pool.start("home a b");
    let _gate = fill_origin(&pool);
    assert_eq!(page(&Visitor::default().wait_at(&pool["a"])), "あなたは1番目です");
    assert_eq!(page(&pool["a"].get("/results")), "503 Service Unavailable: origin-busy");

    let form = Visitor::default().request(&pool["a"], "POST", "/results").body("a=1").fetch();
    assert!(page(&form).contains("form has not been sent"), "the site's page cannot say that");

    fs::write(pool.path("error.html"), "Call us.").unwrap();
    pool["a"].reload();
    assert_eq!(page(&pool["a"].get("/results")), "Call us.");
}

#[test]
fn an_error_page_tries_again_only_where_that_is_safe_and_a_script_gets_json() {
    let (pool, _gate) = full_pool("waiting_room: off");
    let browser = |method| Visitor::default().request(&pool["a"], method, "/results").fetch();
    assert!(browser("GET").header("Refresh").is_some());
    assert_eq!(browser("POST").header("Refresh"), None);

    let script = pool["a"].request("GET", "/results").header("Accept", "application/json").fetch();
    let json: Value = serde_json::from_slice(&script.body).unwrap();
    assert_eq!(script.header("Content-Type"), Some("application/json"));
    assert!(
        json["status"] == 503 && json["error"] == "origin-busy" && json["retry_after"].is_u64(),
        "{json}"
    );
}
