//! The syntax that header fields share (RFC 9110 §5), and which fields end at a hop.

use std::time::{Duration, SystemTime};

use http::header::{self, AsHeaderName};
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::civil::DateTime;

pub const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");
pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

/// The members of a list field, over all its lines. A comma inside quotes separates nothing.
pub fn members(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    headers.get_all(name).into_iter().flat_map(|line| split(line.as_bytes()))
}

fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoting = Quoting::default();
    let separates = move |&byte: &u8| !quoting.is_open_after(byte) && byte == b',';
    line.split(separates).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// Returns the words outside quotes, split at anything that might have been meant as a separator.
/// If a quote is unpaired, nobody can tell what is quoted, so all words are returned.
pub(crate) fn loose_words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoting = Quoting::default();
    let are_paired = !line.iter().fold(false, |_, &byte| quoting.is_open_after(byte));
    line.split(move |byte| are_paired && quoting.is_open_after(*byte) || b",; \t\"".contains(byte))
}

/// Follows the quoted strings of a line (§5.6.4).
#[derive(Default)]
struct Quoting {
    is_open: bool,
    is_escaped: bool,
}

impl Quoting {
    fn is_open_after(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'\\' => self.is_escaped = self.is_open,
            b'"' => self.is_open = !self.is_open,
            _ => {}
        }
        self.is_open
    }
}

/// Whether a list field holds `token`, in any letter case.
pub fn lists(headers: &HeaderMap, name: impl AsHeaderName, token: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Returns the text before the first `separator`, and the text after it if there is a separator.
pub fn cut(text: &[u8], separator: u8) -> (&[u8], Option<&[u8]>) {
    match text.iter().position(|&byte| byte == separator) {
        Some(at) => (&text[..at], Some(&text[at + 1..])),
        None => (text, None),
    }
}

/// Parses decimal digits and nothing else. A number that is too large becomes `u64::MAX`.
pub fn number(digits: &[u8]) -> Option<u64> {
    let append = |n: u64, digit: &u8| n.saturating_mul(10).saturating_add((digit - b'0').into());
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| digits.iter().fold(0, append))
}

pub fn date(headers: &HeaderMap, name: HeaderName) -> Option<SystemTime> {
    let text = headers.get(name)?.to_str().ok()?;
    httpdate::parse_http_date(text).ok().or_else(|| lenient_date(text))
}

/// Parses the three forms of §5.6.7 in any letter case (RFC 9111 §4.2). The day's name is
/// redundant, so it may be wrong. A zone other than GMT stays invalid.
fn lenient_date(text: &str) -> Option<SystemTime> {
    const FORMS: [&str; 3] =
        ["%d %b %Y %H:%M:%S GMT", "%d-%b-%y %H:%M:%S GMT", "%b %e %H:%M:%S %Y"];
    let date = text.split_once(' ')?.1.to_ascii_uppercase();
    let civil = FORMS.iter().find_map(|form| DateTime::strptime(form, &date).ok())?;
    let since_1970 = civil.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0));
    Some(SystemTime::UNIX_EPOCH + Duration::try_from(since_1970).ok()?)
}

/// The `Date` for a response that came without one (RFC 9110 §6.6.1).
pub fn date_now() -> HeaderValue {
    value(httpdate::fmt_http_date(SystemTime::now()))
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    members(headers, header::CONTENT_LENGTH).next().and_then(number)
}

/// RFC 9110 §8.6: a length that is given several times over must be passed on as one.
pub fn normalize_content_length(headers: &mut HeaderMap) {
    let mut lines = headers.get_all(header::CONTENT_LENGTH).iter();
    let is_plain = lines.next().is_some_and(|line| number(line.as_bytes()).is_some());
    if (!is_plain || lines.next().is_some())
        && let Some(length) = content_length(headers)
    {
        headers.insert(header::CONTENT_LENGTH, length.into());
    }
}

/// Whether a response is of a kind that has no end, so that it lasts until its visitor leaves.
pub fn is_endless(response: &HeaderMap) -> bool {
    has_type(response, &["text/event-stream", "multipart/x-mixed-replace"])
}

/// `Content-Type` in lower case and without its parameters.
pub fn media_type(headers: &HeaderMap) -> Option<Vec<u8>> {
    let value = headers.get(header::CONTENT_TYPE)?;
    Some(cut(value.as_bytes(), b';').0.trim_ascii().to_ascii_lowercase())
}

/// Whether `Content-Type` names one of `types`, whatever its parameters.
pub fn has_type(headers: &HeaderMap, types: &[&str]) -> bool {
    members(headers, header::CONTENT_TYPE).any(|value| {
        let essence = cut(value, b';').0.trim_ascii();
        types.iter().any(|name| essence.eq_ignore_ascii_case(name.as_bytes()))
    })
}

/// Makes a field value from text that this program composed of names, numbers and parts of URLs.
pub fn value(text: String) -> HeaderValue {
    // As text it would have to be ASCII, which a visitor's URL need not be.
    let bytes = text.into_bytes();
    HeaderValue::try_from(bytes).expect("names, numbers and URLs hold no control characters")
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}

/// Removes the fields that apply to one connection (RFC 9110 §7.6.1) or to a proxy (§11.7).
pub fn strip_hop_by_hop(headers: &mut HeaderMap) {
    // RFC 9112 §6.3: beside Transfer-Encoding, a length says nothing about the body.
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    let named: Vec<_> = members(headers, header::CONNECTION)
        .filter(|name| !name.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|name| HeaderName::from_bytes(name).ok())
        .collect();
    remove_where(headers, |name| {
        named.contains(name)
            || matches!(
                name.as_str(),
                "connection"
                    | "keep-alive"
                    | "proxy-authenticate"
                    | "proxy-authentication-info"
                    | "proxy-authorization"
                    | "proxy-connection"
                    | "te"
                    | "transfer-encoding"
                    | "upgrade"
            )
    });
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn a_list_runs_over_lines_and_keeps_quoted_commas() {
        let headers = head("A: one, ,two=\"x,\\\",y\"\nA: three");
        let found: Vec<_> = members(&headers, "a").collect();
        assert_eq!(found, [&b"one"[..], b"two=\"x,\\\",y\"", b"three"]);
    }

    #[test]
    fn a_date_is_read_in_three_forms_whatever_its_letter_case_and_its_days_name() {
        let read = |text: &str| date(&head(&format!("Expires: {text}")), header::EXPIRES);
        for text in [
            "Mon, 08 Aug 2050 02:01:18 GMT",
            "MON, 08 AUG 2050 02:01:18 gmt",
            "Thu, 08 Aug 2050 02:01:18 GMT",
            "monday, 08-aug-50 02:01:18 GMT",
            "Mon Aug  8 02:01:18 2050",
            "Thu Aug  8 02:01:18 2050",
            "mon aug 8 02:01:18 2050",
        ] {
            let shown = read(text).map(httpdate::fmt_http_date);
            assert_eq!(shown.as_deref(), Some("Mon, 08 Aug 2050 02:01:18 GMT"), "{text}");
        }
        let last = "Fri, 31 Dec 9999 23:59:59 GMT";
        assert_eq!(read(&last.to_uppercase()), httpdate::parse_http_date(last).ok());
        for text in ["0", "-1", "Mon, 08 Aug 2050 02:01:18 AEST", "Mon, 31 Feb 2050 02:01:18 GMT"] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn only_digits_are_a_number() {
        assert_eq!(number(b"007"), Some(7));
        assert_eq!(number(b"99999999999999999999999"), Some(u64::MAX));
        for text in ["", "-1", "+1", "1.0", " 1"] {
            assert_eq!(number(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn a_url_with_unescaped_letters_goes_into_a_field_as_it_came() {
        let url = "https://example.org/防災?é";
        assert_eq!(value(url.into()).as_bytes(), url.as_bytes());
    }

    #[test]
    fn fields_of_one_connection_go_no_further() {
        let mut headers = head(
            "Connection: close, X-Hop\nX-Hop: 1\nKeep-Alive: 5\nTE: trailers\nUpgrade: h2c\n\
             Transfer-Encoding: chunked\nContent-Length: 3\nProxy-Authorization: x\nX-Kept: 1",
        );
        strip_hop_by_hop(&mut headers);
        assert_eq!(headers, head("X-Kept: 1"));
    }

    #[test]
    fn a_repeated_length_becomes_one() {
        let mut headers = head("Content-Length: 2, 2\nContent-Length: 2");
        normalize_content_length(&mut headers);
        assert_eq!(headers, head("Content-Length: 2"));
    }
}
