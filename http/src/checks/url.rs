//! Any URL has one key, which keeps all that the origin reads, and no spelling evades a rule.

use std::sync::LazyLock;

use crate::policy::glob::{Glob, GlobSet};
use crate::policy::settings::{CacheSettings, IgnoredQuery};
use crate::policy::url::{Url, host_name, split_port};
use crate::policy::{acme, fields};

const SITE: &str = "example.org";

static SETTINGS: LazyLock<CacheSettings> = LazyLock::new(|| CacheSettings {
    ignore_query: IgnoredQuery::Named(GlobSet::from_iter([Glob::new("utm_*")])),
    ..CacheSettings::default()
});

/// The input is three lines: a URL, a `Location` and a `Host`. Returns whether the first is a URL.
pub fn url(input: &[u8]) -> bool {
    let mut lines = input.split(|&byte| byte == b'\n');
    let [text, location, host] = [(); 3].map(|()| lines.next().unwrap_or_default());
    only_its_own_spellings_name_a_site(&String::from_utf8_lossy(host));
    let Some(url) = str::from_utf8(text).ok().and_then(Url::parse) else { return false };
    survives_as_text(&url);
    has_one_key(&url);
    keeps_its_meaning(&url, text);
    meets_the_same_rules_however_spelt(&url);
    if let Some(target) = url.resolve(location) {
        survives_as_text(&target);
        if !location.contains(&b':') && !location.starts_with(b"//") {
            assert_eq!((target.scheme(), target.host()), (url.scheme(), url.host()));
            let has_dots = target.path().split('/').any(|segment| matches!(segment, "." | ".."));
            assert!(!has_dots || target.path() == url.path(), "{target}");
        }
    }
    true
}

fn only_its_own_spellings_name_a_site(authority: &str) {
    let lower = authority.to_ascii_lowercase();
    let rest = lower.strip_prefix(SITE).map(|rest| rest.strip_prefix('.').unwrap_or(rest));
    let port =
        rest.and_then(|rest| if rest.is_empty() { Some("") } else { rest.strip_prefix(':') });
    let port = port.filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
    assert_eq!((host_name(authority) == SITE).then(|| split_port(authority).1), port);
}

/// Keys travel between nodes as text, and go into `Location`.
fn survives_as_text(url: &Url) {
    assert_eq!(url.as_str(), format!("{}://{}{}", url.scheme().as_str(), url.host(), url.target()));
    assert!(url.path().starts_with('/') && !url.path().contains(['?', '#']), "{url}");
    assert_eq!(fields::value(url.to_string()), url.as_str());
    if url.host() == SITE {
        assert_eq!(Url::parse(url.as_str()).as_ref(), Some(url));
    }
}

/// Normalising changes how bytes are escaped, and never which bytes the origin reads.
fn keeps_its_meaning(url: &Url, sent: &[u8]) {
    let decoded = |text: &str| Vec::from_iter(percent_encoding::percent_decode_str(text));
    let sent = http::Uri::try_from(sent).expect("it was parsed before");
    assert_eq!(decoded(url.path()), decoded(sent.path()));
    assert_eq!(url.path().matches('/').count(), sent.path().matches('/').count());
}

fn has_one_key(url: &Url) {
    let key = url.clone().canonical(&SETTINGS);
    survives_as_text(&key);
    assert_eq!(key.clone().canonical(&SETTINGS), key);
    assert_eq!((key.scheme(), key.host(), key.path()), (url.scheme(), url.host(), url.path()));
    let parameters = |url: &Url| -> Vec<String> {
        let query = url.target().split_once('?').unwrap_or_default().1;
        query.split('&').filter(|parameter| !parameter.is_empty()).map(String::from).collect()
    };
    let mut counted = parameters(url);
    counted.retain(|parameter| !parameter.starts_with("utm_"));
    assert_eq!(parameters(&key), counted);
}

fn meets_the_same_rules_however_spelt(url: &Url) {
    let globs = ["/cart/*", "*.iso", "/.well-known/acme-challenge/*"].map(|path| [Glob::new(path)]);
    let met = |url: &Url| globs.each_ref().map(|glob| url.matches_any(glob));
    let path = url.path();
    let decoded = percent_encoding::percent_decode_str(&path[1..]);
    let escaped = String::from_iter(decoded.map(|byte| format!("%{byte:02x}")));
    for path in [format!("/{escaped}"), format!("/x/..{path}"), path.replace('/', "/.//")] {
        assert_eq!(met(&Url::parse(&format!("http://{SITE}{path}")).unwrap()), met(url), "{path}");
    }
    assert!(!acme::is_http_01(path) || met(url)[2]);
}

#[test]
fn a_damaged_url_has_one_key_and_meets_the_same_rules_however_spelt() {
    floodway_mutants::survive("url", 10_000, url);
}
