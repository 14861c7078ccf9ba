//! Whatever else a response says, a ban on sharing holds, and it lives no longer than it says.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use http::{HeaderMap, StatusCode};

use super::heads::{each_placing, ending_with, lines, starting_with, text, with};
use crate::policy::directives::Directives;
use crate::policy::freshness::Arrival;
use crate::policy::glob::Glob;
use crate::policy::settings::{CacheSettings, Rule};
use crate::policy::sharing::{Context, Freshness};
use crate::policy::url::Url;
use crate::policy::{conditional, fields, sharing};

const TARGETED: &str = "cdn-cache-control";

/// Noon on 1 June 2026, the day of the seeds.
const NOW: Duration = Duration::from_secs(1_780_315_200);

static SETTINGS: LazyLock<CacheSettings> = LazyLock::new(CacheSettings::default);

/// Says whether `response` may be shared. `update` stands for the fields of a later 304.
pub fn check(status: StatusCode, response: &HeaderMap, update: &HeaderMap) -> bool {
    let url = Url::parse("https://example.org/a/b?c=1").unwrap();
    let arrival = Arrival { at: SystemTime::UNIX_EPOCH + NOW, delay: Duration::from_millis(250) };
    let judge = |response: &HeaderMap, rule: Option<&Rule>| {
        let context = Context { url: &url, settings: &SETTINGS, rule };
        sharing::judge(status, response, arrival, context).ok()
    };
    bans_hold_in_any_company(response, |response| judge(response, None));
    a_rule_opens_nothing_personal(response, judge);
    times_are_as_stated(response, |response| judge(response, None));
    the_spelling_of_directives_does_not_matter(response);
    a_304_leaves_the_bytes_described(response, update);
    a_length_is_passed_on_as_one_number(response);
    judge(response, None).is_some()
}

fn bans_hold_in_any_company(response: &HeaderMap, judge: impl Fn(&HeaderMap) -> Option<Freshness>) {
    // RFC 9213 lets a targeted field overrule the general one.
    let general = with(response, TARGETED, &[]);
    let says = |word| (text(response, CACHE_CONTROL) + &text(response, TARGETED)).contains(word);
    // RFC 9111 §5.2.2.3 lets `must-understand` lift `no-store`.
    let bans = if says("must-understand") { &["private"][..] } else { &["private", "no-store"] };
    for (ban, separator) in bans.iter().flat_map(|ban| [(ban, b','), (ban, b';')]) {
        for (head, name) in [(&general, "cache-control"), (response, TARGETED)] {
            for banned in each_placing(head, name, ban, separator) {
                assert_eq!(judge(&banned), None, "{banned:?}");
            }
        }
    }
    each_placing(response, "vary", "*", b',').iter().for_each(|head| {
        assert_eq!(judge(head), None, "{head:?}");
    });
    assert_eq!(judge(&ending_with(response, "set-cookie", "id=1")), None);
    let is_public = judge(response).is_some_and(|terms| terms.public);
    assert!(!is_public || says("public") || says("s-maxage"));
}

fn a_rule_opens_nothing_personal(
    response: &HeaderMap,
    judge: impl Fn(&HeaderMap, Option<&Rule>) -> Option<Freshness>,
) {
    let (path, ttl) = (Glob::new("*"), Some(Duration::from_secs(30)));
    let rule = Rule { path, bypass: false, ttl, strip_set_cookie: false, ignore_query: None };
    assert_eq!(judge(&ending_with(response, "set-cookie", "id=1"), Some(&rule)), None);
    if let Some(ruled) = judge(response, Some(&rule)).filter(|terms| terms.public) {
        let own = judge(response, None).unwrap();
        assert!(own.public && own.lifetime.as_secs() >= ruled.lifetime.as_secs());
    }
}

fn times_are_as_stated(response: &HeaderMap, judge: impl Fn(&HeaderMap) -> Option<Freshness>) {
    if let Some(terms) = judge(response) {
        // The last date that HTTP can write is in 9999. Copies add these up unchecked.
        let times = [terms.initial_age, terms.lifetime, terms.while_revalidating, terms.if_error];
        assert!(times.iter().all(|time| time.as_secs() < 1 << 38), "{terms:?}");
    }
    let stated = starting_with(&with(response, TARGETED, &[]), "cache-control", "s-maxage=7");
    if let Some(terms) = judge(&starting_with(&stated, "age", "100")) {
        let life = if text(response, CACHE_CONTROL).contains("no-cache") { 0..=7 } else { 7..=7 };
        assert!(life.contains(&terms.lifetime.as_secs()), "{terms:?}");
        assert!(terms.initial_age >= Duration::from_secs(100), "{terms:?}");
    }
}

fn the_spelling_of_directives_does_not_matter(response: &HeaderMap) {
    let shouted = lines(response, CACHE_CONTROL).join(&b',').to_ascii_uppercase();
    if !shouted.contains(&b'"') {
        let apart: Vec<_> = shouted.split(|&byte| byte == b',').map(Vec::from).collect();
        let respelt = with(response, "cache-control", &apart);
        assert_eq!(Directives::of(&respelt), Directives::of(response));
    }
}

fn a_304_leaves_the_bytes_described(stored: &HeaderMap, update: &HeaderMap) {
    let updated = conditional::updated(stored, update);
    for name in [ETAG, CONTENT_LENGTH, CONTENT_ENCODING] {
        assert_eq!(lines(&updated, &name), lines(stored, &name));
    }
    let newer = if update.contains_key(CACHE_CONTROL) { update } else { stored };
    assert_eq!(lines(&updated, CACHE_CONTROL), lines(newer, CACHE_CONTROL));
}

fn a_length_is_passed_on_as_one_number(response: &HeaderMap) {
    let Some(length) = fields::content_length(response) else { return };
    let mut mended = response.clone();
    fields::mend_content_length(&mut mended);
    let written = text(&mended, CONTENT_LENGTH);
    assert!(written.bytes().all(|byte| byte.is_ascii_digit()), "{written}");
    assert_eq!(written.parse().unwrap_or(u64::MAX), length);
}
