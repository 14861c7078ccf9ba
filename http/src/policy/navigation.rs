//! Tells a browser's request for a page from those of its scripts and images, and of other programs.

use http::header::{ACCEPT, ORIGIN, REFERER, USER_AGENT};
use http::{HeaderMap, Method};

use super::{fields, url};

/// Whether a person will see the response as a whole page. Browsers send `Sec-Fetch-Dest` only
/// over HTTPS.
pub fn is_page(request: &HeaderMap) -> bool {
    request.get("sec-fetch-dest").is_none_or(|destination| destination == "document")
        && accepted_types(request).any(|name| name.eq_ignore_ascii_case(b"text/html"))
}

pub fn accepts_json(request: &HeaderMap) -> bool {
    accepted_types(request)
        .map(<[u8]>::to_ascii_lowercase)
        .any(|name| name == b"application/json" || name.ends_with(b"+json"))
}

/// Whether the request may be answered with the waiting room. A form from another site may not,
/// since its visitor could not send it again. `host` is the name that the request is for.
pub fn may_wait(method: &Method, request: &HeaderMap, host: &str) -> bool {
    // Java's HTTP client accepts `text/html` by default, and payment callbacks are sent with it.
    let is_program =
        request.get(USER_AGENT).is_some_and(|it| !it.as_bytes().starts_with(b"Mozilla/"))
            && !request.contains_key(ORIGIN);
    let is_own_form = || method == Method::POST && !is_program && !is_from_elsewhere(request, host);
    is_page(request) && (method == Method::GET || is_own_form())
}

/// A sibling name counts as elsewhere, since single sign-on often lives at one.
fn is_from_elsewhere(request: &HeaderMap, host: &str) -> bool {
    if let Some(site) = request.get("sec-fetch-site") {
        return site == "cross-site" || site == "same-site";
    }
    request.get(ORIGIN).or(request.get(REFERER)).is_some_and(|source| {
        let authority = source.to_str().ok().and_then(|source| source.split('/').nth(2));
        authority.is_none_or(|authority| url::host_name(authority) != host)
    })
}

fn accepted_types(request: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    fields::members(request, ACCEPT).map(|range| fields::cut(range, b';').0.trim_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn only_a_page_or_a_form_of_this_site_may_wait() {
        for (method, lines, wanted) in [
            (Method::GET, "Sec-Fetch-Dest: document\nSec-Fetch-Site: cross-site", true),
            (Method::GET, "Referer: http://news.example/", true),
            (Method::GET, "Sec-Fetch-Dest: empty", false),
            (Method::GET, "Sec-Fetch-Dest: iframe", false),
            (Method::HEAD, "Dnt: 1", false),
            (Method::POST, "User-Agent: Mozilla/5.0", true),
            (Method::POST, "User-Agent: Java/17", false),
            (Method::POST, "Sec-Fetch-Site: same-origin\nOrigin: null", true),
            (Method::POST, "Origin: http://Example.org:8080", true),
            (Method::POST, "Sec-Fetch-Site: cross-site", false),
            (Method::POST, "Sec-Fetch-Site: same-site", false),
            (Method::POST, "Origin: https://pay.example", false),
            (Method::POST, "Origin: null", false),
            (Method::POST, "Referer: http://pay.example/example.org", false),
        ] {
            let request = head(&format!("Accept: application/xml, text/html;q=0.9\n{lines}"));
            assert_eq!(may_wait(&method, &request, "example.org"), wanted, "{method} {lines}");
        }
        assert!(!may_wait(&Method::GET, &head("Accept: */*"), "example.org"));
    }
}
