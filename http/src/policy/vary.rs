//! Which requests a response is for (RFC 9111 §4.1).

use http::header::{ACCEPT_ENCODING, ACCEPT_LANGUAGE, COOKIE, HOST, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::bypass::BypassReason;
use super::coding::{AcceptEncoding, Coding};
use super::{fields, privacy};

/// Refuses a `Vary` that says that no two visitors get the same response, or cannot be read.
pub(crate) fn check(response: &HeaderMap) -> Result<(), BypassReason> {
    let lists = |name| fields::lists(response, VARY, name);
    let is_unreadable = |name| HeaderName::from_bytes(name).is_err();
    if lists("x-forwarded-for") || lists("x-real-ip") {
        Err(BypassReason::VaryByAddress)
    } else if lists("*") || fields::members(response, VARY).any(is_unreadable) {
        Err(BypassReason::Vary)
    } else {
        Ok(())
    }
}

/// Takes the `ignored` fields out of a response's `Vary`.
pub fn remove(response: &mut HeaderMap, ignored: &[HeaderName]) {
    if !ignored.iter().any(|name| fields::lists(response, VARY, name.as_str())) {
        return;
    }
    let is_kept = |name: &&[u8]| !ignored.iter().any(|it| name.eq_ignore_ascii_case(it.as_ref()));
    let kept = Vec::from_iter(fields::members(response, VARY).filter(is_kept)).join(&b", "[..]);
    match HeaderValue::try_from(kept) {
        Ok(kept) if !kept.is_empty() => response.insert(VARY, kept),
        _ => response.remove(VARY),
    };
}

/// Makes a response say that it varies by coding.
pub fn add_coding(response: &mut HeaderMap) {
    if !fields::lists(response, VARY, "accept-encoding") {
        response.append(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
}

pub fn is_only_by_coding(response: &HeaderMap) -> bool {
    fields::members(response, VARY).all(|name| name.eq_ignore_ascii_case(b"accept-encoding"))
}

/// A request as the origin would see it, which is all that a response can vary on.
#[derive(Clone, Copy)]
pub struct Selector<'a> {
    pub headers: &'a HeaderMap,
    /// If so, none of its cookies is personal, and a fill sends none of them.
    pub anonymous: bool,
}

impl Selector<'_> {
    /// The field's lines as one list, with no white space around commas.
    fn value(&self, name: &HeaderName) -> Option<Vec<u8>> {
        let sent = if name == COOKIE { !self.anonymous } else { !privacy::is_withheld(name) };
        if !sent || !self.headers.contains_key(name) {
            return None;
        }
        let mut value = fields::members(self.headers, name).collect::<Vec<_>>().join(&b',');
        if name == ACCEPT_LANGUAGE {
            value.make_ascii_lowercase();
            value.retain(|byte| !byte.is_ascii_whitespace());
        }
        Some(value)
    }
}

/// What sets one response apart from the others of its URL.
#[derive(Clone, Debug)]
pub struct Variant {
    fields: Vec<(HeaderName, Option<Vec<u8>>)>,
    coding: Coding,
    /// The `Accept-Encoding` of its fill, if the response may depend on that.
    accepted: Option<AcceptEncoding>,
}

impl Variant {
    pub fn of(response: &HeaderMap, request: Selector<'_>) -> Self {
        let mut names: Vec<_> = fields::members(response, VARY)
            .filter_map(|name| HeaderName::from_bytes(name).ok())
            .collect();
        names.sort_by(|a, b| a.as_str().cmp(b.as_str()));
        names.dedup();
        let coding = Coding::of(response);
        // Servers often compress and forget to say that they vary.
        let negotiated = coding != Coding::Identity || names.contains(&ACCEPT_ENCODING);
        names.retain(|name| name != ACCEPT_ENCODING && name != HOST);
        Self {
            fields: names.into_iter().map(|name| (name.clone(), request.value(&name))).collect(),
            coding,
            accepted: negotiated.then(|| AcceptEncoding::of(request.headers)),
        }
    }

    /// Returns the fields of a request that this variant suits.
    pub fn request(&self) -> HeaderMap {
        let field = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            Some((name.clone(), HeaderValue::from_bytes(value.as_ref()?).ok()?))
        };
        let mut request = self.accepted.unwrap_or(AcceptEncoding::BrotliAndGzip).fields();
        request.extend(self.fields.iter().filter_map(field));
        request
    }

    pub fn suits(&self, request: Selector<'_>) -> bool {
        self.fields.iter().all(|(name, value)| request.value(name) == *value)
            && self.accepted.is_none_or(|fetched_with| {
                AcceptEncoding::of(request.headers).can_use(self.coding, fetched_with)
            })
    }

    /// Whether an origin that varies in this way would give two requests the same response.
    pub fn treats_alike(&self, a: Selector<'_>, b: Selector<'_>) -> bool {
        self.fields.iter().all(|(name, _)| a.value(name) == b.value(name))
            && (self.accepted.is_none()
                || AcceptEncoding::of(a.headers) == AcceptEncoding::of(b.headers))
    }

    /// Whether a response of this variant suits every request that `older` suits.
    pub fn replaces(&self, older: &Self) -> bool {
        let is_usable = |variant: &Self, accepted: AcceptEncoding| {
            variant
                .accepted
                .is_none_or(|fetched_with| accepted.can_use(variant.coding, fetched_with))
        };
        self.fields.iter().all(|field| older.fields.contains(field))
            && AcceptEncoding::ALL
                .into_iter()
                .all(|accepted| is_usable(self, accepted) || !is_usable(older, accepted))
    }

    /// Returns the memory that this variant takes, in bytes.
    pub fn weight(&self) -> usize {
        let field = |(name, value): &(HeaderName, Option<Vec<u8>>)| {
            size_of::<(HeaderName, Vec<u8>)>()
                + name.as_str().len()
                + value.as_ref().map_or(0, Vec::len)
        };
        self.fields.iter().map(field).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    fn variant(response: &str, request: &str) -> Variant {
        Variant::of(&head(response), Selector { headers: &head(request), anonymous: true })
    }

    #[test]
    fn a_copy_suits_requests_that_agree_on_the_varied_fields() {
        for (response, first, second, suits) in [
            ("", "A: 1", "A: 2", true),
            ("Vary: A", "A: 1\nB: 1", "A: 1\nB: 2", true),
            ("Vary: a\nVary: B", "A: 1\nB: 1", "A: 1\nB: 2", false),
            ("Vary: A", "A:", "", false),
            ("Vary: A", "A: 1, 2", "A: 1\nA: 2", true),
            ("Vary: A", "A: x", "A: X", false),
            ("Vary: A", "A: \"1, 2\"", "A: \"1,2\"", false),
            (
                "Vary: Accept-Language",
                "Accept-Language: ja, en; q=0.5",
                "Accept-Language: JA,en;q=0.5",
                true,
            ),
            ("Vary: Accept-Language", "Accept-Language: ja, en", "Accept-Language: en, ja", false),
            ("Vary: Cookie", "", "Cookie: _ga=1", true),
            ("Vary: X-Forwarded-Proto", "X-Forwarded-Proto: http", "", true),
            ("Content-Encoding: gzip", "Accept-Encoding: gzip", "", false),
            ("Content-Encoding: gzip", "Accept-Encoding: gzip", "Accept-Encoding: br, gzip", true),
        ] {
            let second = Selector { headers: &head(second), anonymous: true };
            assert_eq!(variant(response, first).suits(second), suits, "{response} / {first}");
        }
    }

    #[test]
    fn an_ignored_field_leaves_vary_and_the_others_stay() {
        for (lines, left) in [
            ("Vary: Accept-Encoding,user-agent\nVary: Cookie", "Vary: Accept-Encoding, Cookie"),
            ("Vary: User-Agent", ""),
            ("Vary: A,B", "Vary: A,B"),
        ] {
            let mut response = head(lines);
            remove(&mut response, &[http::header::USER_AGENT]);
            assert_eq!(response, head(left));
        }
    }

    #[test]
    fn a_signed_in_visitors_cookie_counts() {
        let signed_in = Selector { headers: &head("Cookie: session=1"), anonymous: false };
        assert!(!variant("Vary: Cookie", "").suits(signed_in));
    }

    #[test]
    fn a_copy_replaces_only_those_whose_visitors_it_serves() {
        let gzip = variant("Content-Encoding: gzip", "Accept-Encoding: gzip");
        let brotli = variant("Content-Encoding: br", "Accept-Encoding: br, gzip");
        let (ja, en) = (variant("Vary: L", "L: ja"), variant("Vary: L", "L: en"));
        assert!(gzip.replaces(&gzip) && gzip.replaces(&brotli) && !brotli.replaces(&gzip));
        assert!(!ja.replaces(&en) && variant("", "").replaces(&ja));
    }
}
