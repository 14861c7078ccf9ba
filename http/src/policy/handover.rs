//! Which responses still work after a redirect to another host name. A browser treats that name as
//! another origin.

use http::header::{
    ACCEPT, CONTENT_DISPOSITION, CONTENT_RANGE, CONTENT_SECURITY_POLICY, ORIGIN, RANGE, REFERER,
    USER_AGENT,
};
use http::{HeaderMap, HeaderName};

use super::{fields, privacy};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    /// An image, a film or a sound.
    Media,
    Download,
}

/// Whether a response tells browsers to limit where a page's parts may come from.
pub fn restricts_embedding(response: &HeaderMap) -> bool {
    response.contains_key(CONTENT_SECURITY_POLICY)
        || response.contains_key("cross-origin-embedder-policy")
}

/// Whether the response still works if the visitor is redirected to fetch it. `restricted` says
/// whether [`restricts_embedding`] holds for any of the site's responses.
pub fn survives_a_redirect(
    request: &HeaderMap,
    path: &str,
    response: &HeaderMap,
    restricted: bool,
) -> bool {
    let field = |name| request.get(name).map(|value| value.as_bytes());
    let must_stay = breaks_in_a_browser(request, response)
        || !follows_redirects(request)
        || is_for_a_script(request)
        || is_later_range(response)
        || privacy::is_page_part(path);
    let Some(kind) = kind(response).filter(|_| !must_stay) else { return false };
    let is_embedded = match field("sec-fetch-dest") {
        Some(b"document") => false,
        Some(b"image" | b"video" | b"audio") => true,
        Some(_) => return false,
        // Browsers send no `Sec-Fetch-Dest` over plain HTTP.
        None => kind == Kind::Media,
    };
    !is_embedded
        || !restricted && !fields::lists(response, "cross-origin-resource-policy", "same-origin")
}

/// Whether a redirect would break a download or a film, whatever the site allows.
pub fn breaks_in_a_browser(request: &HeaderMap, response: &HeaderMap) -> bool {
    let is_browser = request.contains_key("sec-fetch-mode")
        || request.contains_key(REFERER)
        || agent_starts_with(request, &["Mozilla/", "AppleCoreMedia/"]);
    // A browser that has some of a file from one host refuses the rest from another. No range is
    // sure to be its first, since a player that seeks back asks for byte 0 again.
    is_browser && (request.contains_key(RANGE) || may_be_a_download_link(request, response))
}

/// After a redirect to another host, `<a download>` acts as a plain link. The file loses its name,
/// and a picture or a PDF replaces the page.
fn may_be_a_download_link(request: &HeaderMap, response: &HeaderMap) -> bool {
    let is = |name, value| request.get(name).is_some_and(|sent| sent == value);
    // Chromium's request has no `Accept`, and over HTTPS it navigates to nowhere.
    if is("sec-fetch-mode", "navigate") && is("sec-fetch-dest", "empty")
        || !request.contains_key(ACCEPT) && !request.contains_key("sec-fetch-dest")
    {
        return true;
    }
    // Firefox's is that of any link. But the attribute counts only within one origin, and a name
    // in the response overrides it.
    let is_link = is("sec-fetch-dest", "document") || accepts_first(request, "text/html");
    let is_other_browser =
        agent_starts_with(request, &["Mozilla/"]) && !has(request, USER_AGENT, "Chrome/");
    is_link
        && is_other_browser
        && request.get("sec-fetch-site").is_none_or(|site| site == "same-origin")
        && !(is_attachment(response) && has(response, CONTENT_DISPOSITION, "filename"))
}

/// Many tools, curl among them, save a redirect's empty body and report success. So a client that
/// says what it is has to be one that is known to follow.
fn follows_redirects(request: &HeaderMap) -> bool {
    const AGENTS: [&str; 15] = [
        "aria2/",
        "Axel/",
        "Debian APT",
        "Go-http-client/",
        "GStreamer",
        "Java/",
        "Lavf/",
        "libdnf",
        "Mozilla/",
        "okhttp/",
        "pip/",
        "python-requests/",
        "Python-urllib/",
        "VLC/",
        "Wget/",
    ];
    !request.contains_key(USER_AGENT) || agent_starts_with(request, &AGENTS)
}

fn agent_starts_with(request: &HeaderMap, names: &[&str]) -> bool {
    let agent = request.get(USER_AGENT).map_or(&[][..], |agent| agent.as_bytes());
    names.iter().any(|name| agent.starts_with(name.as_bytes()))
}

fn has(headers: &HeaderMap, name: HeaderName, text: &str) -> bool {
    headers.get(name).is_some_and(|value| String::from_utf8_lossy(value.as_bytes()).contains(text))
}

fn accepts_first(request: &HeaderMap, kind: &str) -> bool {
    fields::members(request, ACCEPT).next().is_some_and(|first| first.starts_with(kind.as_bytes()))
}

pub fn is_attachment(response: &HeaderMap) -> bool {
    response.get(CONTENT_DISPOSITION).is_some_and(|disposition| {
        fields::cut(disposition.as_bytes(), b';').0.trim_ascii().eq_ignore_ascii_case(b"attachment")
    })
}

/// A script may read only what its own origin serves.
fn is_for_a_script(request: &HeaderMap) -> bool {
    let by_a_tag_or_link =
        || accepts_first(request, "image/") || accepts_first(request, "text/html");
    request.contains_key(ORIGIN)
        || match request.get("sec-fetch-mode") {
            Some(mode) => mode == "cors" || mode == "same-origin",
            // Over plain HTTP browsers send no mode. But a script accepts any type.
            None => request.contains_key(REFERER) && !by_a_tag_or_link(),
        }
}

/// A player that does not say what it is may be as strict as a browser.
fn is_later_range(response: &HeaderMap) -> bool {
    response.get(CONTENT_RANGE).is_some_and(|range| !range.as_bytes().starts_with(b"bytes 0-"))
}

fn kind(response: &HeaderMap) -> Option<Kind> {
    let essence = fields::media_type(response)?;
    let (top, sub) = str::from_utf8(&essence).ok()?.split_once('/')?;
    // These hold code or links, which would be taken as the other origin's.
    let is_document = ["html", "+xml", "script", "css", "font", "json", "wasm", "mpegurl"];
    match (top, sub) {
        _ if top == "font" || is_document.iter().any(|word| sub.contains(word)) => None,
        _ if is_attachment(response) => Some(Kind::Download),
        ("image" | "video" | "audio", _) => Some(Kind::Media),
        (
            "application",
            "octet-stream" | "pdf" | "zip" | "gzip" | "zstd" | "epub+zip" | "java-archive",
        ) => Some(Kind::Download),
        ("application", _) if sub.starts_with("x-") || sub.starts_with("vnd.") => {
            Some(Kind::Download)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    fn moves(request: &str, path: &str, response: &str, restricted: bool) -> bool {
        survives_a_redirect(
            &head(request),
            path,
            &head(&format!("Content-Type: {response}")),
            restricted,
        )
    }

    #[test]
    fn images_media_and_downloads_move_and_nothing_else_does() {
        for kind in [
            "image/png",
            "Video/MP4; codecs=x",
            "audio/ogg",
            "application/octet-stream",
            "application/pdf",
            "application/x-iso9660-image",
            "application/vnd.debian.binary-package",
            "text/csv\nContent-Disposition: attachment; filename=a.csv",
        ] {
            assert!(moves("", "/f", kind, false), "{kind}");
        }
        for kind in [
            "text/html",
            "application/xhtml+xml",
            "text/css",
            "text/javascript",
            "application/x-javascript",
            "font/woff2",
            "application/x-font-ttf",
            "application/vnd.ms-fontobject",
            "image/svg+xml",
            "application/json",
            "application/wasm",
            "audio/x-mpegurl",
            "text/plain",
            "",
        ] {
            assert!(!moves("", "/f", kind, false), "{kind}");
        }
        assert!(!moves("", "/a.woff2", "application/octet-stream", false));
    }

    #[test]
    fn a_request_that_may_come_from_a_download_attribute_stays() {
        let chromium = "User-Agent: Mozilla/5.0 (X11) Chrome/156.0 Safari/537.36";
        let firefox =
            "User-Agent: Mozilla/5.0 (X11) Gecko/20100101 Firefox/153.0\nAccept: text/html,*/*";
        let (zip, named) =
            ("application/zip", "image/png\nContent-Disposition: attachment; filename=a");
        for (browser, fields, response, wanted) in [
            (chromium, "", zip, false),
            (chromium, "Accept: */*\nSec-Fetch-Mode: navigate\nSec-Fetch-Dest: empty", zip, false),
            (chromium, "Accept: text/html,*/*", zip, true),
            (firefox, "", zip, false),
            (firefox, "Sec-Fetch-Site: same-origin", "application/pdf", false),
            (firefox, "Sec-Fetch-Site: same-origin", named, true),
            (firefox, "Sec-Fetch-Site: cross-site", zip, true),
        ] {
            let request = format!("{browser}\n{fields}");
            assert_eq!(moves(&request, "/f", response, false), wanted, "{request} / {response}");
        }
    }

    #[test]
    fn what_a_script_reads_or_a_policy_guards_stays() {
        let (embedded, opened) =
            ("Sec-Fetch-Dest: image\nSec-Fetch-Mode: no-cors", "Sec-Fetch-Dest: document");
        for (request, response, restricted, wanted) in [
            (embedded, "image/png", false, true),
            (embedded, "image/png", true, false),
            (embedded, "image/png\nCross-Origin-Resource-Policy: same-origin", false, false),
            ("", "image/png", true, false),
            (opened, "image/png", true, true),
            ("", "application/zip", true, true),
            ("Origin: http://example.org", "image/png", false, false),
            ("Sec-Fetch-Dest: empty\nSec-Fetch-Mode: cors", "application/zip", false, false),
            ("Sec-Fetch-Dest: font", "application/octet-stream", false, false),
            ("Sec-Fetch-Dest: iframe", "application/pdf", false, false),
            ("Referer: /\nAccept: */*", "video/mp2t", false, false),
            ("Referer: /\nAccept: */*\nRange: bytes=0-", "video/mp4", false, false),
            ("User-Agent: Lavf/59\nRange: bytes=0-", "video/mp4", false, true),
            ("User-Agent: curl/8", "application/zip", false, false),
            ("Referer: /\nAccept: text/html,*/*", "application/zip", false, true),
            ("Accept: */*", "application/zip", false, true),
        ] {
            assert_eq!(
                moves(request, "/f", response, restricted),
                wanted,
                "{request} / {response}"
            );
        }
    }
}
