//! WordPress behind nginx with HTTPS, and behind Apache without.

mod editing;
mod install;
mod mirror;

use crate::browser::Browser;
use crate::common::pool::SITE;
use crate::common::wait::{until, until_eq};
use crate::crowd::Crowd;
use crate::php::WebServer;
use crate::site::{Scheme, Site};
use crate::visitor::Visitor;
use crate::{checks, doctor};

const ARTICLE: &str = "The bridge is open.";
const IGNORE_VARY: &str = r#"cache: {rules: [{path: "/*", ignore_vary: [User-Agent]}]}"#;

#[test]
fn crowds_stay_away_from_wordpress_behind_nginx_and_outlast_php() {
    if install::is_possible() {
        crowds_stay_away(&install::start(WebServer::Nginx, Scheme::Https, &[]));
    }
}

#[test]
fn crowds_stay_away_from_wordpress_behind_apache_and_outlast_php() {
    if install::is_possible() {
        crowds_stay_away(&install::start(WebServer::Apache, Scheme::Http, &[]));
    }
}

fn crowds_stay_away(site: &Site) {
    checks::is_absorbed("no cookies", &Crowd::new(site, "/no-cookies/"), 200, ARTICLE);
    let crowd = Crowd::new(site, "/consent/").with_consent_cookie();
    checks::is_absorbed("a consent cookie", &crowd, 200, ARTICLE);
    checks::is_absorbed("a mistyped link", &Crowd::new(site, "/folod/"), 404, "Town news");

    install::add_plugin(site, "session");
    let mut direct = Visitor::at_origin(site);
    direct.get("/session/");
    assert!(direct.cookies.contains_key("PHPSESSID"));
    // Half of them began a session before the site was diverted.
    let crowd = Crowd::new(site, "/session/").with(&|visitor, number| match number % 4 {
        0 | 1 => visitor,
        _ => visitor.cookie("PHPSESSID", &format!("{number:026}")),
    });
    checks::is_absorbed("a session on every page", &crowd, 200, ARTICLE);
    // Every browser asks for this, and PHP answers it.
    checks::is_absorbed("the icon, with a session", &Crowd::new(site, "/favicon.ico"), 302, "");

    site.kill_application();
    checks::is_still_read(site, "/consent/", ARTICLE);
}

#[test]
fn one_rule_keeps_a_crowd_of_many_browsers_from_a_page_that_varies_on_them() {
    if !install::is_possible() {
        return;
    }
    for (server, scheme) in [(WebServer::Nginx, Scheme::Https), (WebServer::Apache, Scheme::Http)] {
        let site = install::start(server, scheme, &[IGNORE_VARY]);
        install::add_plugin(&site, "vary");
        let direct = Visitor::at_origin(&site).get("/user-agent/");
        assert!(direct.head().contains("User-Agent"), "{}", direct.head());
        let crowd = Crowd::new(&site, "/user-agent/").with(&|visitor, number| {
            visitor.header("user-agent", &format!("Mozilla/5.0 Chrome/140.0.{number}.0"))
        });
        checks::is_absorbed("Vary: User-Agent", &crowd, 200, ARTICLE);
    }
}

#[test]
fn a_page_is_a_tenth_smaller_than_with_the_gzip_of_nginx() {
    if !install::is_possible() {
        return;
    }
    let (site, path) = (install::start(WebServer::Nginx, Scheme::Https, &[]), "/compressed/");
    let direct = Visitor::at_origin(&site).get(path);
    assert_eq!(direct.coding(), "gzip");
    for proxy in &site.proxies {
        let mut visitor = Visitor::at(&site, proxy);
        let mut page = visitor.get(path);
        until("the page comes in Brotli", || {
            page = visitor.get(path);
            page.coding() == "br"
        });
        let (sent, gzip) = (page.body.len(), direct.body.len());
        println!("{} bytes: {sent} from {}, {gzip} from nginx", page.text().len(), proxy.name);
        assert!(sent * 10 <= gzip * 9, "{sent} bytes, and {gzip} from nginx");
        assert_eq!(page.text(), direct.text());
    }

    let mut browser = Browser::new(&site);
    browser.open(path);
    let fetch = "{ const request = new XMLHttpRequest(); request.open('GET', location, false);
        request.send(); [request.getResponseHeader('content-encoding'), request.responseText] }";
    let wanted = serde_json::json!(["br", direct.text()]);
    until_eq("what Chromium decodes", || browser.eval(fetch), wanted);
}

#[test]
fn doctor_advises_the_preset_for_wordpress_and_then_finds_nothing_wrong() {
    if install::is_possible() {
        let site = install::start(WebServer::Nginx, Scheme::Https, &[]);
        install::add_plugin(&site, "session");
        doctor::is_content_only_with("wordpress", site);
    }
}

#[test]
fn doctor_fails_a_wordpress_that_does_not_know_of_https() {
    if !install::is_possible() {
        return;
    }
    let site = install::start(WebServer::Nginx, Scheme::Https, &[]);
    site.home.write("recipe.php", "<?php define('VHP_VARNISH_IP', '');");
    // PHP notices a changed file only after a moment.
    let insecure = Scheme::Http.url("/wp-includes/");
    let is_insecure = || Visitor::at_origin(&site).get("/").text().contains(&insecure);
    until("WordPress links to http://", is_insecure);
    site.home.run(&format!("floodway purge --site {SITE}"));
    let complaints = doctor::complaints(&site);
    let fails = |line: &str| line.starts_with("  FAIL") && line.contains(&insecure);
    assert!(complaints.lines().any(fails), "{complaints}");
}

#[test]
fn people_work_in_wordpress_behind_nginx_during_a_crowd_and_nothing_leaks() {
    if install::is_possible() {
        people_work(&install::start(WebServer::Nginx, Scheme::Https, &[]));
    }
}

/// With a session on every page, the pool must overrule `no-store` for the crowd and no one else.
#[test]
fn people_work_in_wordpress_behind_apache_with_php_sessions_and_nothing_leaks() {
    if install::is_possible() {
        let site = install::start(WebServer::Apache, Scheme::Http, &[]);
        install::add_plugin(&site, "session");
        people_work(&site);
    }
}

fn people_work(site: &Site) {
    install::add_plugin(site, "purge");
    install::add_plugin(site, "long-lived");
    let answers = Crowd::new(site, "/flood/").with_consent_cookie().during(|| {
        an_editor_works(site);
        a_reader_comments_and_unlocks_a_post(site);
    });
    answers.assert_all(200, "The bridge is ");
    for secret in ["Howdy", "Aiko", "Bring boots."] {
        answers.assert_none_shows(secret);
    }
    let statuses = site.read("purge-statuses.log");
    assert!(statuses.lines().all(|status| status == "200"), "the purges got: {statuses}");
    assert!(statuses.lines().count() >= 15);
}

fn an_editor_works(site: &Site) {
    let mut editor = editing::sign_in(site);
    editing::rewrite(&mut editor, "The bridge is closed.");
    checks::is_corrected(site, "/flood/", "The bridge is closed.", || editing::save(&mut editor));
    editing::await_saved(&mut editor);
    checks::is_uploaded(site, &editing::upload(&mut editor));

    editing::rename_site(&mut editor, "Flood news");
    let purge_all = || editor.open("/wp-admin/admin-post.php?action=purge_all");
    checks::is_corrected(site, "/flood/", "Flood news", purge_all);

    checks::is_private(site, &mut editor, "/flood/", "Howdy");
    checks::is_private(site, &mut editor, "/private/", "The mayor has left.");
    for path in ["/?p=200", "/?p=200&preview=true"] {
        checks::is_private(site, &mut editor, path, "The dam may break.");
    }
}

fn a_reader_comments_and_unlocks_a_post(site: &Site) {
    let mut reader = Browser::new(site);
    editing::unlock(&mut reader, "/protected/");
    checks::is_private(site, &mut reader, "/protected/", "The key is under the mat.");

    // Without the password's cookie, so that only the comment's cookies make the page personal.
    reader.forget_cookies();
    editing::comment(&mut reader, "/flood/", "Bring boots.");
    checks::is_private(site, &mut reader, "/flood/", "Bring boots.");
}
