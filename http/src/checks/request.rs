//! Whatever else a request says, a personal one is recognised, and gets only a copy that suits it.

use std::sync::LazyLock;

use http::header::{
    ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, VARY,
};
use http::{HeaderMap, HeaderName};

use super::heads::{each_insertion, ending_with, text};
use crate::policy::coding::AcceptEncoding;
use crate::policy::privacy::Anonymity;
use crate::policy::settings::CacheSettings;
use crate::policy::vary::{Selector, Variant};
use crate::policy::{conditional, fields, privacy, vary};

static SETTINGS: LazyLock<CacheSettings> = LazyLock::new(CacheSettings::default);

/// `response` was made for the `first` request.
pub fn check(first: &HeaderMap, second: &HeaderMap, response: &HeaderMap) {
    a_cookie_or_credential_is_noticed_among_any_fields(first);
    no_forwarding_field_survives(first);
    only_accepted_codings_are_asked_for(first);
    a_variant_suits_only_like_requests(first, second, response);
    a_condition_holds_only_with_its_validator(first, response);
}

fn a_cookie_or_credential_is_noticed_among_any_fields(request: &HeaderMap) {
    let anonymity = |request: &_, path| Anonymity::of(request, path, &SETTINGS);
    for signed_in in each_insertion(request, "cookie", "session=1", b';') {
        assert!(matches!(anonymity(&signed_in, "/"), Anonymity::Personal(_)), "{signed_in:?}");
        assert_ne!(anonymity(&signed_in, "/logo.png"), Anonymity::Anonymous, "{signed_in:?}");
    }
    let authorized = ending_with(request, "authorization", "Basic x");
    assert!(matches!(anonymity(&authorized, "/logo.png"), Anonymity::Personal(_)));
}

fn no_forwarding_field_survives(request: &HeaderMap) {
    let mut sent = request.clone();
    fields::strip_hop_by_hop(&mut sent);
    privacy::strip_forwarding(&mut sent);
    for name in sent.keys().map(|name| name.as_str().replace('_', "-")) {
        assert!(!name.starts_with("x-forwarded-") && name != "forwarded", "{name}");
    }
    assert!(!sent.contains_key("connection") && !sent.contains_key("transfer-encoding"));
}

fn only_accepted_codings_are_asked_for(request: &HeaderMap) {
    let (asked, accepted) = (AcceptEncoding::of(request), text(request, ACCEPT_ENCODING));
    let names = |coding| accepted.contains(coding) || accepted.contains('*');
    assert!(asked < AcceptEncoding::Gzip || names("gzip"));
    assert!(asked < AcceptEncoding::BrotliAndGzip || names("br"));
    assert_eq!(
        AcceptEncoding::of(&ending_with(request, "accept-encoding", "gzip;q=0")),
        AcceptEncoding::Identity
    );
}

fn a_variant_suits_only_like_requests(first: &HeaderMap, second: &HeaderMap, response: &HeaderMap) {
    let [a, b] = [first, second].map(|headers| Selector { headers, anonymous: true });
    let variant = Variant::of(response, a);
    assert!(variant.suits(a) && variant.replaces(&variant));
    assert!(!variant.treats_alike(a, b) || variant.suits(b));
    if vary::check(response).is_err() || !variant.suits(b) {
        return;
    }
    let varied = text(response, VARY);
    for name in varied.split(',').filter_map(|name| name.trim().parse::<HeaderName>().ok()) {
        if !privacy::is_withheld(&name) && !matches!(name.as_str(), "accept-encoding" | "host") {
            let bare_value = |head| text(head, &name).replace([' ', '\t', ','], "");
            let has = |head: &HeaderMap| head.contains_key(&name);
            assert_eq!(
                (has(first), bare_value(first)),
                (has(second), bare_value(second)),
                "{name}"
            );
        }
    }
    // An origin that compresses unasked would have done so for the second too.
    if text(response, "content-encoding") == "gzip"
        && AcceptEncoding::of(first) >= AcceptEncoding::Gzip
    {
        assert!(AcceptEncoding::of(second) >= AcceptEncoding::Gzip);
    }
}

fn a_condition_holds_only_with_its_validator(request: &HeaderMap, stored: &HeaderMap) {
    let (tags, tag) = (text(request, IF_NONE_MATCH), stored.get(ETAG).map(|tag| tag.as_bytes()));
    let opaque = tag.map(|tag| tag.strip_prefix(b"W/").unwrap_or(tag));
    if conditional::is_not_modified(request, stored) {
        let names = |tag| tags.contains(&String::from_utf8_lossy(tag).to_ascii_lowercase());
        match request.contains_key(IF_NONE_MATCH) {
            true => assert!(tags.contains('*') || opaque.is_some_and(names)),
            false => assert!(fields::date(request, IF_MODIFIED_SINCE).is_some()),
        }
    }
    if let Some(condition) = request.get(IF_RANGE)
        && conditional::allows_range(request, stored)
    {
        let date = fields::date(request, IF_RANGE);
        let by_date = date.is_some() && date == fields::date(stored, LAST_MODIFIED);
        assert!(by_date || tag == Some(condition.as_bytes()) && tag == opaque);
    }
    if let Some([b'"', inner @ .., b'"']) = opaque
        && !inner.iter().any(|byte| b"\"\\".contains(byte))
    {
        let mut revalidation = HeaderMap::new();
        conditional::add_validators(&mut revalidation, stored);
        assert!(conditional::is_not_modified(&revalidation, stored));
    }
}
