//! What a path gets from a release, with no disk and no network.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::url::{Scheme, Url};
use futures_util::stream::BoxStream;

use super::*;

const MINUTE: Duration = Duration::from_mins(1);

/// Each file's type is its name, by which a test knows what was served.
struct Listed(BTreeMap<String, PublishedFile>, Option<Rules>);

impl Release for Listed {
    fn file(&self, path: &str) -> Option<&PublishedFile> {
        self.0.get(path)
    }

    fn routing(&self) -> Option<&Rules> {
        self.1.as_ref()
    }

    fn is_empty(&self) -> bool {
        false
    }

    fn location(&self, _: Blob) -> PathBuf {
        unreachable!("a look-up reads no file")
    }

    fn note_damage(&self, _: Blob) {}

    fn read_from_store(&self, _: Blob, _: Range<u64>) -> BoxStream<'static, io::Result<Bytes>> {
        unreachable!("a look-up reads no file")
    }
}

fn release(names: &str, redirects: Option<&str>) -> Arc<dyn Release> {
    let file = |name: &str| {
        let kind = if name.ends_with(".html") { "text/html" } else { "text/plain" };
        let (media_type, plain) = (format!("{kind};{name}"), Blob::of(b""));
        (
            name.into(),
            PublishedFile { media_type, plain, is_stored: false, gzip: None, brotli: None },
        )
    };
    let rules = redirects.map(|text| RuleFiles { redirects: text.into(), headers: String::new() });
    Arc::new(Listed(names.split(' ').map(file).collect(), rules.as_ref().map(Rules::new)))
}

fn activation(names: &str, redirects: Option<&str>) -> Activation {
    Activation { from: Instant::now(), release: release(names, redirects), fallback: None }
}

/// The status, and the file's name or the location.
fn answer(activation: &Activation, target: &str, has_origin: bool, after: Duration) -> String {
    let url = Url::parse(&format!("http://example.org{target}")).unwrap();
    let (path, query) = (url.path_as_read(), target.split_once('?').map(|(_, query)| query));
    let target = Target { scheme: Scheme::Http, host: url.host(), path: &path, query };
    match (Resolver { activation, now: activation.from + after, target, has_origin }).run() {
        None => "origin".into(),
        Some(Lookup::File(file)) => {
            let name = file.published.media_type.split_once(';').unwrap().1;
            format!("{} {name}", file.status.as_u16())
        }
        Some(Lookup::Redirect(status, location)) => format!("{} {location}", status.as_u16()),
        Some(Lookup::Status(status)) => status.as_u16().to_string(),
        Some(Lookup::Refused(refusal)) => refusal.as_str().into(),
    }
}

#[track_caller]
fn assert_answers(activation: &Activation, cases: &[(&str, &str)]) {
    for (target, wanted) in cases {
        assert_eq!(answer(activation, target, false, Duration::ZERO), *wanted, "{target}");
    }
}

const SITE: &str = "blog.html blog/one.html both.html both/index.html docs/index.html \
                    docs/404.html 404.html v1.2.html feed feed.html café.html";

#[test]
fn a_page_is_found_without_its_ending_and_a_missing_one_gets_the_nearest_404() {
    let activation = activation(SITE, Some(""));
    assert_answers(
        &activation,
        &[
            ("/blog", "200 blog.html"),
            ("/blog.html", "200 blog.html"),
            ("/blog/?a=1", "301 /blog?a=1"),
            ("/blog/one", "200 blog/one.html"),
            ("/both", "200 both.html"),
            ("/both/", "200 both/index.html"),
            ("/docs", "301 /docs/"),
            ("/v1.2", "200 v1.2.html"),
            ("/feed", "200 feed"),
            ("/cafe%CC%81", "200 café.html"),
            ("/docs/a/b", "404 docs/404.html"),
            ("/blog/two", "404 404.html"),
            ("/", "404 404.html"),
        ],
    );
    assert_eq!(answer(&activation, "/blog/", true, Duration::ZERO), "origin");
}

#[test]
fn a_release_from_before_there_were_rules_serves_exact_names_only() {
    assert_answers(
        &activation(&format!("{SITE} _redirects"), None),
        &[
            ("/blog", "404 404.html"),
            ("/blog/", "404 404.html"),
            ("/both", "301 /both/"),
            ("/cafe%CC%81.html", "404 404.html"),
            ("/docs/a", "404 404.html"),
            ("/_redirects", "200 _redirects"),
        ],
    );
}

#[test]
fn a_file_shadows_a_rule_unless_that_is_forced() {
    let rules = "/blog /moved\n/both /moved 302!\n/feed /docs 200!\n/* /blog.html?x 200";
    assert_answers(
        &activation(SITE, Some(rules)),
        &[
            ("/blog", "200 blog.html"),
            ("/both", "302 /moved"),
            ("/feed", "200 docs/index.html"),
            ("/docs", "301 /docs/"),
            ("/v1.2", "200 v1.2.html"),
            ("/app/settings", "200 blog.html"),
        ],
    );
}

#[test]
fn a_rewrite_serves_one_file_with_the_rules_status() {
    let rules = "/a /b 200\n/b /blog 200\n/p/* /blog/:splat 200\n/shut blog.html 451\n/gone / 410";
    assert_answers(
        &activation(SITE, Some(rules)),
        &[
            ("/a", "404 404.html"),
            ("/b", "200 blog.html"),
            ("/p/one/", "200 blog/one.html"),
            ("/p/two", "404 404.html"),
            ("/shut", "451 blog.html"),
            ("/gone", "410 404.html"),
        ],
    );
    assert_answers(
        &activation("app.js", Some(rules)),
        &[("/gone", "410"), ("/a", "not-in-release")],
    );
}

#[test]
fn no_rule_takes_a_certificates_challenge_or_an_overlong_path_from_the_origin() {
    let activation = activation("index.html", Some("/* https://new.example/:splat 301!"));
    let answer = |path: &str| answer(&activation, path, true, Duration::ZERO);
    assert_eq!(answer("/a"), "301 https://new.example/a");
    assert_eq!(answer("/.well-known/acme-challenge/token"), "origin");
    assert_eq!(answer(&"/a".repeat(2049)), "origin");
}

#[test]
fn the_release_before_stands_in_for_an_asset_until_its_time_is_up_and_never_for_a_page() {
    for rules in [None, Some("")] {
        let mut activation = activation("new.html", rules);
        activation.fallback =
            Some((release("old.css old.html", None), activation.from + 10 * MINUTE));
        assert_eq!(answer(&activation, "/old.css", false, 9 * MINUTE), "200 old.css");
        assert_eq!(answer(&activation, "/old.css", false, 10 * MINUTE), "not-in-release");
        assert_answers(&activation, &[("/old.html", "not-in-release"), ("/old", "not-in-release")]);
    }
}

#[test]
fn an_old_asset_goes_before_a_single_page_fallback_but_not_before_a_rule_that_names_it() {
    let mut activation = activation("index.html", Some("/old.pdf /new.pdf\n/* /index.html 200"));
    activation.fallback =
        Some((release("old.js old.pdf _headers", None), activation.from + MINUTE));
    assert_answers(
        &activation,
        &[("/old.js", "200 old.js"), ("/old.pdf", "301 /new.pdf"), ("/_headers", "200 index.html")],
    );
}
