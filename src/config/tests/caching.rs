//! The keys `app`, `cache` and `purge`, and what `check` warns of in them.

use floodway_overlay::protocol::purge::PurgeMode;

use super::{Folder, plus, with};
use crate::config::ResolvedNames;

const SITE: &str = "www.example.org";

#[test]
fn an_app_lets_its_web_server_purge_softly_unless_the_site_says_otherwise() {
    let folder = Folder::new();
    let at = |origin: &str| with("http://127.0.0.1:8080", origin) + "    app: MediaWiki\n";
    for (pool, mode, from) in [
        (plus(""), PurgeMode::Hard, ""),
        (plus("    app: django"), PurgeMode::Soft, "127.0.0.1/32 192.0.2.10/32 ::1/128"),
        (at("http://10.0.0.5"), PurgeMode::Soft, "10.0.0.5/32"),
        (at("http://web.internal"), PurgeMode::Soft, ""),
        (plus("    app: django\n    purge: hard\n    purge_from: []"), PurgeMode::Hard, ""),
    ] {
        let site = &folder.load(&pool).sites[SITE];
        let networks = Vec::from_iter(site.purge_from.iter().map(ToString::to_string));
        assert_eq!((site.purge, networks.join(" ").as_str()), (mode, from), "{pool}");
    }
}

#[test]
fn a_listed_cookie_is_personal_even_if_it_is_a_trackers() {
    let config =
        Folder::new().load(plus("    app: django\n    cache: {personal_cookies: [CookieConsent]}"));
    let is_personal = |name| config.sites[SITE].cache.is_personal(name);
    assert_eq!(["CookieConsent", "sessionid", "theme"].map(is_personal), [true, true, false]);
}

#[test]
fn a_mistake_names_its_cause() {
    let folder = Folder::new();
    for (line, wanted) in [
        ("app: wordpres", "Did you mean `wordpress`?"),
        ("purge: gentle", "expected a kind of purge"),
        ("cache: {fallback: true}", "auto, always, never"),
        ("cache: {personal_cookies: [$default]}", "has no `$default`"),
        ("cache: {rules: [{ttl: 5s}]}", "`path` is missing"),
        ("cache: {rules: [{path: /*, priority: top}]}", "expected a priority"),
        ("cache: {rules: [{path: /*, ignore_vary: [User Agent]}]}", "expected a header's name"),
        ("cache: {rules: [{path: /*, ignore_vary: accept-encoding}]}", "cannot read a coding"),
        (
            "cache: {rules: [{path: /*, bypass: true, ignore_vary: [A]}]}",
            "either `bypass` or `ignore_vary`",
        ),
    ] {
        let message = folder.error(plus(&format!("    {line}")));
        assert!(message.contains(wanted), "{message}");
    }
}

fn warnings(app: &str, cache: &str) -> Vec<String> {
    let (folder, app) =
        (Folder::new(), if app.is_empty() { String::new() } else { format!("    app: {app}\n") });
    let config = folder.load(plus(&format!("{app}    cache: {{{cache}}}")));
    let all = config.extra_warnings(&folder.path("floodway.yaml"), &ResolvedNames::new());
    all.iter().map(ToString::to_string).filter(|warning| warning.contains(".cache")).collect()
}

#[test]
fn check_warns_of_what_drops_the_defaults_does_nothing_or_breaks_signing_in() {
    for (app, cache, wanted) in [
        ("", "ignore_headers: [X-Player]", "replaces the built-in players' headers"),
        ("", "ignore_cookies: [theme]", "replaces the built-in trackers' cookies"),
        (
            "",
            "rules: [{path: /a, ignore_query: [ref]}]",
            "replaces the built-in tracking parameters",
        ),
        ("", "ignore_cookies: ['*', '!sessionid']", "`!sessionid` does nothing"),
        ("", "personal_cookies: ['^wp_.*']", "`^wp_.*` does nothing"),
        ("", "ignore_query: [$default, $defaults]", "Did you mean `$default`?"),
        ("", "personal_cookies: [a1], ignore_cookies: [a*]", "`a1` does nothing"),
        ("django", "ignore_cookies: [csrftoken]", "breaks signing in to Django"),
        ("mediawiki", "ignore_query: all", "chooses pages by their query"),
        ("", "personal_cookies: []", "no cookie is personal"),
        ("django", "ignore_cookies: [theme]", "`theme` does nothing"),
        ("", "rules: [{path: '/(a|b)/*', bypass: true}]", "The only wildcard"),
        ("", "rules: [{path: /caf%C3%A9, bypass: true}]", "without its escapes"),
        (
            "",
            "rules: [{path: /*, ignore_vary: [A]}, {query: a=*, bypass: true}]",
            "rule 1 matches all its URLs",
        ),
        ("", "rules: [{path: /*, strip_set_cookie: true}]", "breaks signing in"),
        ("", "rules: [{path: /a, ignore_vary: [Cookie]}]", "breaks signing in"),
        ("wordpress", "rules: [{path: /*, ttl: 1m}]", "that WordPress marks as uncacheable"),
        ("wordpress", "rules: [{path: /wp-login.php, ttl: 1m}]", "lets /wp-login.php be cached"),
        (
            "django",
            "rules: [{path: /accounts/*, strip_set_cookie: true}]",
            "breaks signing in to Django",
        ),
        ("wordpress", "ignore_cookies: [wordpress_*]", "breaks signing in to WordPress"),
    ] {
        let warnings = warnings(app, cache);
        assert!(matches!(&warnings[..], [only] if only.contains(wanted)), "{cache}: {warnings:?}");
    }
}

#[test]
fn check_is_silent_about_sound_settings() {
    for (app, cache) in [
        ("", "ignore_cookies: [$default, _pk_id.*], ignore_query: []"),
        ("", "personal_cookies: ['*'], ignore_cookies: [$default, visits]"),
        ("", "rules: [{path: /login, bypass: true}, {path: /*, ttl: 5s, strip_set_cookie: true}]"),
        ("", "rules: [{query: s=*, priority: low}, {path: /*, ttl: 5s}]"),
        ("wordpress", "rules: [{path: /news/*, ttl: 1m}, {path: /*, ignore_vary: [User-Agent]}]"),
        ("mediawiki", "ignore_cookies: [$default, chat_session]"),
        ("wordpress", "ignore_cookies: [comment_author_*]"),
    ] {
        assert_eq!(warnings(app, cache), [""; 0], "{cache}");
    }
}
