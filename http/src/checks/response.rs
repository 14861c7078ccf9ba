//! Whatever else a response says, a ban on sharing holds, and a copy lives no longer than stated.

use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG};
use http::{HeaderMap, StatusCode};

use super::heads::{each_insertion, ending_with, lines, starting_with, text, with};
use crate::policy::directives::Directives;
use crate::policy::freshness::ResponseTime;
use crate::policy::rules::Rule;
use crate::policy::settings::CacheSettings;
use crate::policy::sharing::{Freshness, UrlSettings};
use crate::policy::url::Url;
use crate::policy::{conditional, fields, sharing};

const TARGETED: &str = "cdn-cache-control";

/// Noon on 1 June 2026, the day that the seeds' dates use.
const NOW: Duration = Duration::from_secs(1_780_315_200);

static SETTINGS: LazyLock<CacheSettings> = LazyLock::new(CacheSettings::default);

/// Returns whether `response` may be shared. `update` stands for the fields of a later 304.
pub fn check(status: StatusCode, response: &HeaderMap, update: &HeaderMap) -> bool {
    let url = Url::parse("https://example.org/a/b?c=1").unwrap();
    let response_time =
        ResponseTime { at: SystemTime::UNIX_EPOCH + NOW, delay: Duration::from_millis(250) };
    let evaluate = |response: &HeaderMap, rule: Option<&Rule>| {
        let context = UrlSettings { url: &url, settings: &SETTINGS, rule };
        sharing::evaluate(status, response, response_time, context).ok()
    };
    bans_hold_among_any_fields(response, |response| evaluate(response, None));
    a_rule_opens_nothing_personal(response, evaluate);
    times_are_as_stated(response, |response| evaluate(response, None));
    the_spelling_of_directives_does_not_matter(response);
    a_304_keeps_the_fields_that_describe_the_body(response, update);
    a_length_is_passed_on_as_one_number(response);
    evaluate(response, None).is_some()
}

fn bans_hold_among_any_fields(
    response: &HeaderMap,
    evaluate: impl Fn(&HeaderMap) -> Option<Freshness>,
) {
    // RFC 9213 lets a targeted field overrule the general one.
    let general = with(response, TARGETED, &[]);
    let says = |word| (text(response, CACHE_CONTROL) + &text(response, TARGETED)).contains(word);
    // RFC 9111 §5.2.2.3 lets `must-understand` lift `no-store`.
    let bans = if says("must-understand") { &["private"][..] } else { &["private", "no-store"] };
    for (ban, separator) in bans.iter().flat_map(|ban| [(ban, b','), (ban, b';')]) {
        for (head, name) in [(&general, "cache-control"), (response, TARGETED)] {
            for banned in each_insertion(head, name, ban, separator) {
                assert_eq!(evaluate(&banned), None, "{banned:?}");
            }
        }
    }
    each_insertion(response, "vary", "*", b',').iter().for_each(|head| {
        assert_eq!(evaluate(head), None, "{head:?}");
    });
    assert_eq!(evaluate(&ending_with(response, "set-cookie", "id=1")), None);
    let is_public = evaluate(response).is_some_and(|freshness| freshness.public);
    assert!(!is_public || says("public") || says("s-maxage"));
}

fn a_rule_opens_nothing_personal(
    response: &HeaderMap,
    evaluate: impl Fn(&HeaderMap, Option<&Rule>) -> Option<Freshness>,
) {
    let rule = Rule { ttl: Some(Duration::from_secs(30)), ..Rule::default() };
    assert_eq!(evaluate(&ending_with(response, "set-cookie", "id=1"), Some(&rule)), None);
    if let Some(ruled) = evaluate(response, Some(&rule)).filter(|freshness| freshness.public) {
        let own = evaluate(response, None).unwrap();
        assert!(own.public && own.lifetime.as_secs() >= ruled.lifetime.as_secs());
    }
}

fn times_are_as_stated(response: &HeaderMap, evaluate: impl Fn(&HeaderMap) -> Option<Freshness>) {
    if let Some(freshness) = evaluate(response) {
        // The last date that HTTP can write is in 9999. Copies add these up unchecked.
        let times = [
            freshness.initial_age,
            freshness.lifetime,
            freshness.while_revalidating,
            freshness.if_error,
        ];
        assert!(times.iter().all(|time| time.as_secs() < 1 << 38), "{freshness:?}");
    }
    let stated = starting_with(&with(response, TARGETED, &[]), "cache-control", "s-maxage=7");
    if let Some(freshness) = evaluate(&starting_with(&stated, "age", "100")) {
        let life = if text(response, CACHE_CONTROL).contains("no-cache") { 0..=7 } else { 7..=7 };
        assert!(life.contains(&freshness.lifetime.as_secs()), "{freshness:?}");
        assert!(freshness.initial_age >= Duration::from_secs(100), "{freshness:?}");
    }
}

fn the_spelling_of_directives_does_not_matter(response: &HeaderMap) {
    let upper_case = lines(response, CACHE_CONTROL).join(&b',').to_ascii_uppercase();
    if !upper_case.contains(&b'"') {
        let apart: Vec<_> = upper_case.split(|&byte| byte == b',').map(Vec::from).collect();
        let respelt = with(response, "cache-control", &apart);
        assert_eq!(Directives::of(&respelt), Directives::of(response));
    }
}

fn a_304_keeps_the_fields_that_describe_the_body(stored: &HeaderMap, update: &HeaderMap) {
    let updated = conditional::updated(stored, update);
    for name in [ETAG, CONTENT_LENGTH, CONTENT_ENCODING] {
        assert_eq!(lines(&updated, &name), lines(stored, &name));
    }
    let newer = if update.contains_key(CACHE_CONTROL) { update } else { stored };
    assert_eq!(lines(&updated, CACHE_CONTROL), lines(newer, CACHE_CONTROL));
}

fn a_length_is_passed_on_as_one_number(response: &HeaderMap) {
    let Some(length) = fields::content_length(response) else { return };
    let mut normalized = response.clone();
    fields::normalize_content_length(&mut normalized);
    let written = text(&normalized, CONTENT_LENGTH);
    assert!(written.bytes().all(|byte| byte.is_ascii_digit()), "{written}");
    assert_eq!(written.parse().unwrap_or(u64::MAX), length);
}
