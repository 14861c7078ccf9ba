//! Whether the front page can be fetched, and shared.

use super::doctor;
use crate::kit::{Forwarder, HTTP_PORT, Pool, Reply, SITE};

fn redirect(to: &str) -> Reply {
    Reply::status(302).header("Location", to)
}

#[test]
fn a_dead_origin_is_found_although_a_copy_is_still_served() {
    for (plan, askers) in [(Pool::plan().shield("home"), "home"), (Pool::plan(), "a, b")] {
        let pool = plan.proxies("a b").start();
        pool["a"].get("/");
        pool.origin.stop();
        assert_eq!(pool["a"].get("/").status, 200);
        let refused = format!("FAIL {askers}: cannot fetch from the origin http://…refused");
        doctor(&pool).fails(1).expect(&refused).expect("skip Without the front page");
    }
}

#[test]
fn proxies_that_cannot_reach_the_shield_are_named() {
    let pool = Pool::plan().shield("home").proxies("a b").write();
    pool.start("a b");
    let report = doctor(&pool);
    report.fails(2).expect("FAIL home: down");
    report.expect("FAIL a, b: cannot fetch http://www.example.test/: 502…the shield, home, is up");
}

#[test]
fn an_origin_that_leads_back_to_the_pool_is_called_so() {
    let pool = Pool::plan().proxies("a").write();
    let way_back = Forwarder::start((pool.origin.address.ip(), 0), (pool["a"].ip, HTTP_PORT));
    let [old, new] = [pool.origin.address, way_back.address].map(|address| address.to_string());
    pool.write_variant("floodway.yaml", &old, &new);
    pool.start("a");
    doctor(&pool).fails(1).expect("FAIL a:…508…`origin` leads back to the pool");
}

#[test]
fn a_front_page_that_is_refused_or_leads_nowhere_is_explained() {
    let pool = Pool::plan().proxies("a").site("aliases: [example.test]").start();
    pool.origin.on("/back", redirect("/"));
    pool.origin.on("/broken", Reply::status(500));
    for (reply, failures, finding) in [
        (Reply::status(403), 1, "FAIL a:…403 Forbidden. Fix: …Exempt 192.0.0.8"),
        (Reply::status(404), 0, "warn a:…404 Not Found."),
        (redirect("/broken"), 1, "FAIL a:…/broken with 500…error log"),
        (redirect("/back"), 1, "FAIL a: a redirect loop:…/back → http://www.example.test/."),
        (redirect(&format!("http://{SITE}:8080/en/")), 1, "FAIL a:…`port_in_redirect off;`"),
        (redirect(&format!("https://{SITE}/")), 1, "FAIL a:…the pool has no certificate…`tls:"),
        (redirect("https://elsewhere.test/"), 0, "ok a: can fetch"),
    ] {
        pool.origin.on("/", reply);
        doctor(&pool).fails(failures).expect(finding);
    }

    pool.origin.on_each("/", |request| match request.header("Host") {
        Some(SITE) => Reply::fresh("the front page"),
        _ => redirect("/"),
    });
    doctor(&pool)
        .fails(1)
        .expect("FAIL a redirect loop: http://example.test/ → http://example.test/.");
}

#[test]
fn a_front_page_that_cannot_be_shared_is_told_why_and_the_rule_that_is_offered_mends_it() {
    let plain = || Reply::ok("news");
    let with_cookie = || plain().header("Set-Cookie", "SID=s3cret; Path=/");
    let cases = [
        (with_cookie(), "it sets a cookie (SID)."),
        (plain().header("Cache-Control", "private"), "marked private, by `Cache-Control: private`"),
        (with_cookie().header("Cache-Control", "no-store"), "cannot be shared"),
        (plain().header("Pragma", "no-cache"), "marked no-cache, by `Pragma: no-cache`"),
        (plain().header("Cache-Control", "max-age=0").header("ETag", "\"1\""), "stale at once"),
    ];
    let site = |number| format!("s{number}.test");
    let plan = (0..cases.len()).fold(Pool::plan(), |plan, n| plan.another_site(&site(n)));
    let pool = plan.proxies("a").start();
    let replies = cases.clone().map(|(reply, _)| reply);
    pool.origin.on("/", redirect("/en/"));
    pool.origin.on_each("/en/", move |request| {
        let number = (0..replies.len()).find(|&n| request.header("Host") == Some(&site(n)));
        number.map_or_else(plain, |n| replies[n].clone())
    });

    let report = doctor(&pool);
    assert!(!report.text.contains("s3cret"), "{}", report.text);
    report.fails(cases.len()).expect("ok http://www.example.test/en/ can be shared.");
    for (number, (_, why)) in cases.iter().enumerate() {
        let start = format!("FAIL http://{}/en/ cannot be shared", site(number));
        report.expect(&format!("{start}…{why}"));
        let finding = report.findings().into_iter().find(|line| line.starts_with(&start)).unwrap();
        let keys = finding.split('`').find(|code| code.starts_with("cache: ")).unwrap();
        let entry = format!("{}: {{", site(number));
        pool.write_variant("floodway.yaml", &entry, &format!("{entry}{keys}, "));
    }
    pool.kill("a");
    pool.start("a");
    doctor(&pool).fails(0);
}

#[test]
fn a_front_page_that_varies_too_much_or_is_bypassed_is_explained() {
    let rules = "cache: {rules: [{path: /own, bypass: true}]}";
    let pool = Pool::plan().proxies("a").site(rules).start();
    for (path, vary, failures, finding) in [
        ("/all", "*", 1, "FAIL…it says `Vary: *`"),
        ("/agent", "Accept-Encoding, User-Agent", 0, "warn…varies on User-Agent"),
        ("/own", "Accept-Encoding", 0, "warn…one of `cache.rules` says `bypass`"),
    ] {
        pool.origin.on("/", redirect(path));
        pool.origin.on(path, Reply::fresh("news").header("Vary", vary));
        doctor(&pool).fails(failures).expect(finding);
    }
}
