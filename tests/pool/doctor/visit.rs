//! `doctor` visits a site as people do.

use super::{Report, doctor};
use crate::kit::{Authority, Pool, Reply, SITE};

const LINKS: &str = "<a href=/news/1>1</a> <a href=/news/2>2</a> <a href=/contact>Write</a> \
    <a href=/login>Sign in</a> <a href=/map.pdf>Map</a> <a href=/logout>Leave</a> <a href=//elsewhere.test/>";
const FORM: &str = "<form method=post><input type=hidden name=token value=1></form>";

fn html(body: &str) -> Reply {
    Reply::ok(body).header("Content-Type", "text/html")
}

/// Adds the `cache` section that the report offers, and restarts the proxy.
fn take_advice(pool: &Pool, report: &Report) {
    let findings = report.findings().concat();
    let keys = findings.split('`').find(|code| code.starts_with("cache: ")).expect(&report.text);
    pool.edit(&format!("{SITE}: {{"), &format!("{SITE}: {{{keys}, "));
    assert!(!pool.run_ok("check").contains("breaks"), "{keys}");
    pool.kill("a");
    pool.start("a");
}

#[test]
fn its_advice_covers_the_site_and_leaves_every_form_its_cookie() {
    for (cookie, is_site_wide) in
        [(None, true), (Some("visits=1"), true), (Some("PHPSESSID=1"), false)]
    {
        let pool = Pool::plan().proxies("a").start();
        let page = |body| {
            let page = html(body).header("Cache-Control", "no-store").header("Vary", "User-Agent");
            cookie.into_iter().fold(page, |page, cookie| page.header("Set-Cookie", cookie))
        };
        pool.origin.on("/", page(LINKS));
        ["/news/1", "/news/2", "/unlinked"]
            .iter()
            .for_each(|path| pool.origin.on(path, page("news")));
        let form = html(FORM).header("Cache-Control", "no-store").header("Set-Cookie", "f=1");
        let forms = ["/contact", "/login", "/news/unlinked-form"];
        forms.iter().for_each(|path| pool.origin.on(path, form.clone()));

        let report = doctor(&pool);
        report.fails(1).expect(
            "warn 2 of 3 linked pages cannot be shared, such as http://www.example.test/news/1",
        );
        assert_eq!(["/map.pdf", "/logout"].map(|path| pool.origin.count(path)), [0; 2]);
        take_advice(&pool, &report);
        doctor(&pool).fails(0).expect("ok 3 linked pages can be shared");

        let second_visit = |path| [(); 2].map(|()| pool["a"].get(path)).into_iter().last().unwrap();
        assert_eq!(second_visit("/unlinked").cache("hit").is_some(), is_site_wide, "{cookie:?}");
        forms
            .iter()
            .for_each(|path| assert_eq!(second_visit(path).header("Set-Cookie"), Some("f=1")));
    }
}

#[test]
fn a_front_page_whose_form_needs_its_cookie_is_offered_no_rule() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/", html(FORM).header("Set-Cookie", "f=1"));
    doctor(&pool).fails(1).expect("FAIL…it sets a cookie (f). Fix: No setting can mend");
}

#[test]
fn a_token_that_a_script_may_need_is_not_stripped() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/", html("news").header("Set-Cookie", "XSRF-TOKEN=1"));
    doctor(&pool).fails(1).expect("Fix: No setting can mend");
}

#[test]
fn a_form_that_a_preset_would_store_without_its_cookie_is_found_before_and_after() {
    // The first cookie comes with every page, and the second with the form alone.
    for (cookie, is_everywhere, key) in
        [("PHPSESSID=1", true, "rules"), ("xf=1", false, "personal_cookies")]
    {
        let pool =
            Pool::plan().proxies("a").another_site_with("set.test", "app: wordpress").start();
        let front = html("<script src=/wp-includes/a.js></script><a href=/contact>");
        pool.origin.on("/", if is_everywhere { front.header("Set-Cookie", cookie) } else { front });
        pool.origin.on_each("/contact", move |_| {
            let form = FORM.replace("value=1", &format!("value={:032x}", rand::random::<u128>()));
            html(&form).header("Set-Cookie", cookie)
        });
        let report = doctor(&pool);
        report.expect(&format!(
            "FAIL The form on http://set.test/contact needs its cookie…`cache: {{{key}"
        ));
        report.expect(&format!(
            "warn It runs WordPress…Add `app: wordpress` to the site, and `cache: {{{key}"
        ));

        pool.edit(&format!("{SITE}: {{"), &format!("{SITE}: {{app: wordpress, "));
        take_advice(&pool, &report);
        (0..2)
            .for_each(|_| assert_eq!(pool["a"].get("/contact").header("Set-Cookie"), Some(cookie)));
        doctor(&pool).fails(1).expect("FAIL The form on http://set.test/");
    }
}

#[test]
fn an_app_that_the_site_does_not_run_is_found_with_the_sign_in_that_it_breaks() {
    let pool = Pool::plan().proxies("a").site("app: wordpress").start();
    pool.origin.on("/", html("<a href=/login>"));
    pool.origin.on("/login", html(FORM).header("Set-Cookie", "member=1"));
    let report = doctor(&pool);
    report.fails(1).expect("warn Its `app` says WordPress, but").expect("FAIL The form on…/login");
}

#[test]
fn a_cookie_that_may_be_the_session_of_an_unseen_sign_in_page_is_not_ignored() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/", html("news").header("Set-Cookie", "CAKEPHP=8a1f0c77d2e94b6f8a1f0c77d2"));
    doctor(&pool).fails(1).expect("add `cache: {rules: [{path: \"/\", strip_set_cookie: true}]}`");
}

#[test]
fn it_recognises_the_application_and_tries_a_mistyped_link() {
    let plan = Pool::plan().proxies("a").another_site_with("right.test", "app: wordpress");
    let pool = plan.another_site_with("wrong.test", "app: django").start();
    pool.origin.on("/", html("<script src=/wp-includes/a.js></script>"));
    let missing =
        Reply::status(404).header("Content-Type", "text/html").header("Cache-Control", "no-cache");
    pool.origin.on("/floodway-doctor-mistyped-link/", missing);
    let report = doctor(&pool);
    report.fails(0).expect("warn It runs WordPress, but has no `app`.…Fix: Add `app: wordpress`");
    report
        .expect("ok It runs WordPress, as its `app` says.")
        .expect("warn It seems to run WordPress, but its `app` is django");
    report.expect("warn A crowd on a mistyped link…no-cache…Fix: Add `app: wordpress`");
    assert_eq!(report.text.matches("mistyped link").count(), 2, "{}", report.text);
}

#[test]
fn it_comes_back_with_the_cookies_that_it_was_given() {
    let pool = Pool::plan()
        .proxies("a")
        .another_site_with("listed.test", "cache: {personal_cookies: [id]}")
        .start();
    pool.origin
        .on_each("/", |request| html(&format!("<a href=/ja>{:?}</a>", request.header("Cookie"))));
    pool.origin.on("/ja", html("news").header("Set-Cookie", "lang=s3cret"));
    let report = doctor(&pool);
    report.expect(
        "warn A visitor who comes back with its cookies (lang) goes to the origin…does change",
    );
    report.expect("warn The front page changes with its cookies (lang)…`cache.personal_cookies`");
    assert!(
        !report.text.contains("s3cret") && !report.text.contains("ignore_cookies"),
        "{}",
        report.text
    );
}

#[test]
fn it_finds_assets_and_a_sign_in_that_point_at_plain_http() {
    let pool = Pool::plan().proxies("a").site("tls: {cert: site.crt, key: site.key}").write();
    Authority::new().certify(&pool, SITE, "site");
    pool.start("a");
    let page = |site: &str| {
        pool.origin
            .on("/", html(&format!("<link rel=stylesheet href={site}/a.css><a href=/login>")));
        pool.origin.on("/login", html(&format!("<form method=post action={site}/login>")));
    };
    page("http://www.example.test");
    let report = doctor(&pool);
    report
        .fails(2)
        .expect("FAIL…loads http://www.example.test/a.css, which browsers block…X-Forwarded-Proto");
    report.expect("FAIL A form on https://www.example.test/login is sent to http://");
    page("https://www.example.test");
    doctor(&pool).fails(0);
}

#[test]
fn it_names_what_real_visitors_cost_the_origin() {
    let pool = Pool::plan().proxies("a").start();
    (0..20).for_each(|_| drop(pool["a"].request("GET", "/").header("Cookie", "banner=1").fetch()));
    doctor(&pool)
        .fails(0)
        .expect("warn The origin spends 100% of its time on…`banner`. Fix: …ignore_cookies");
}
