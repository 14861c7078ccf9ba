//! Which responses still work after a redirect to another host name. A browser treats that name as
//! another origin.

use http::HeaderMap;
use http::header::{
    ACCEPT, CONTENT_DISPOSITION, CONTENT_RANGE, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ORIGIN,
    RANGE, REFERER,
};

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
    let must_stay =
        is_for_a_script(request) || is_later_range(response) || privacy::is_page_part(path);
    let Some(kind) = kind(response).filter(|_| !must_stay) else { return false };
    let is_embedded = match field("sec-fetch-dest") {
        Some(b"document") => false,
        Some(b"image" | b"video" | b"audio") => true,
        Some(b"empty") if field("sec-fetch-mode") == Some(b"navigate") => false,
        Some(_) => return false,
        // Browsers send no `Sec-Fetch-Dest` over plain HTTP.
        None => kind == Kind::Media,
    };
    !is_embedded
        || !restricted && !fields::lists(response, "cross-origin-resource-policy", "same-origin")
}

/// A script may read only what its own origin serves.
fn is_for_a_script(request: &HeaderMap) -> bool {
    let by_a_tag_or_link = || {
        let first = fields::members(request, ACCEPT).next().unwrap_or_default();
        let is_first = |kind: &&str| first.starts_with(kind.as_bytes());
        request.contains_key(RANGE) || ["image/", "text/html"].iter().any(is_first)
    };
    request.contains_key(ORIGIN)
        || match request.get("sec-fetch-mode") {
            Some(mode) => mode == "cors" || mode == "same-origin",
            // Over plain HTTP browsers send no mode. But a script accepts any type, and a media
            // player asks for a range.
            None => request.contains_key(REFERER) && !by_a_tag_or_link(),
        }
}

/// A browser that has the start of a film from one origin refuses the rest from another.
fn is_later_range(response: &HeaderMap) -> bool {
    response.get(CONTENT_RANGE).is_some_and(|range| !range.as_bytes().starts_with(b"bytes 0-"))
}

fn kind(response: &HeaderMap) -> Option<Kind> {
    let essence = fields::cut(response.get(CONTENT_TYPE)?.as_bytes(), b';')
        .0
        .trim_ascii()
        .to_ascii_lowercase();
    let (top, sub) = str::from_utf8(&essence).ok()?.split_once('/')?;
    let is_attachment = response.get(CONTENT_DISPOSITION).is_some_and(|disposition| {
        fields::cut(disposition.as_bytes(), b';').0.trim_ascii().eq_ignore_ascii_case(b"attachment")
    });
    // These hold code or links, which would be taken as the other origin's.
    let is_document = ["html", "+xml", "script", "css", "font", "json", "wasm", "mpegurl"];
    match (top, sub) {
        _ if top == "font" || is_document.iter().any(|word| sub.contains(word)) => None,
        _ if is_attachment => Some(Kind::Download),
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
            ("Referer: /\nAccept: */*\nRange: bytes=0-", "video/mp4", false, true),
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
