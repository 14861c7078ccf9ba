//! The rule that one visitor's page is never shown to another: who counts as anonymous, and what
//! a fill may not carry.

use std::net::Ipv4Addr;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::bypass::BypassReason;
use super::settings::CacheSettings;
use super::{cookies, fields};

/// The `X-Forwarded-For` of a request that is made for no particular visitor.
///
/// A node's own address would not do, since an origin may show that address what visitors may not
/// see. This is the dummy address of RFC 7600, which no machine has. It is outside the private
/// ranges, which origins trust and Apache's `mod_remoteip` may skip.
pub const FILL_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);

pub fn fill_address() -> HeaderValue {
    fields::value(FILL_ADDRESS.to_string())
}

/// Browsers send these fields with most requests. None is a credential or a forwarding field, so
/// they skip the slow tests for those.
const COMMON_FIELDS: [&str; 17] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "connection",
    "dnt",
    "host",
    "priority",
    "referer",
    "sec-ch-ua",
    "sec-ch-ua-mobile",
    "sec-ch-ua-platform",
    "sec-fetch-dest",
    "sec-fetch-mode",
    "sec-fetch-site",
    "sec-fetch-user",
    "upgrade-insecure-requests",
    "user-agent",
];

/// Whether a request identifies its visitor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Anonymity {
    /// It identifies nobody. It may fill the cache and use any copy.
    Anonymous,
    /// It has cookies, but its path ends like a static file's. So an anonymous fill may answer it.
    StaticFile,
    /// It may only use a copy that says `public` or `s-maxage`.
    Personal(BypassReason),
}

impl Anonymity {
    pub fn of(request: &HeaderMap, path: &str, settings: &CacheSettings) -> Self {
        let is_ignored = |name: &HeaderName| settings.ignore_headers.matches(name.as_str());
        if request.keys().any(|name| !is_common(name) && is_credential(name) && !is_ignored(name)) {
            Self::Personal(BypassReason::Credentials)
        } else if !cookies::sent(request).any(|name| settings.is_personal(name)) {
            Self::Anonymous
        } else if ends_like_a_static_file(path) {
            Self::StaticFile
        } else {
            Self::Personal(BypassReason::Cookie)
        }
    }

    /// Whether this visitor may be given a response that was made for an anonymous one.
    pub fn may_have(self, status: StatusCode, response: &HeaderMap, public: bool) -> bool {
        match self {
            Self::Anonymous => true,
            // A sign-in page, a redirect to one or a 404 may be all that strangers get there.
            Self::StaticFile => {
                status == StatusCode::OK
                    && !fields::has_type(response, &["text/html", "application/xhtml+xml"])
            }
            Self::Personal(_) => public,
        }
    }
}

fn is_common(name: &HeaderName) -> bool {
    COMMON_FIELDS.contains(&name.as_str())
}

/// Matches `Authorization` and the fields that sites invent for the same purpose. A false match
/// costs a cache hit, but a missed one would leak a page.
fn is_credential(name: &HeaderName) -> bool {
    const ENDINGS: [&str; 13] = [
        "auth",
        "authorization",
        "authentication",
        "token",
        "key",
        "secret",
        "password",
        "credential",
        "credentials",
        "session",
        "sessionid",
        "jwt",
        "signature",
    ];
    name.as_str().split(['-', '_']).any(|word| ENDINGS.iter().any(|ending| word.ends_with(ending)))
}

pub fn ends_like_a_static_file(path: &str) -> bool {
    const IMAGES: &str = "apng avif bmp gif heic ico jpeg jpg jxl png svg tif tiff webp";
    const MEDIA: &str = "aac flac m4a m4s m4v mkv mov mp3 mp4 oga ogg ogv opus ts wav webm";
    const ARCHIVES: &str =
        "7z apk appimage bz2 deb dmg exe gz img iso msi pkg rar rpm tar tgz xz zip zst";
    is_page_part(path) || [IMAGES, MEDIA, ARCHIVES].iter().any(|endings| ends_in(path, endings))
}

/// Whether a path ends like a style sheet, a script or a font.
pub(super) fn is_page_part(path: &str) -> bool {
    ends_in(path, "css js mjs wasm eot otf ttf woff woff2")
}

fn ends_in(path: &str, endings: &str) -> bool {
    path.rsplit_once('.').is_some_and(|(_, ending)| {
        let mut known = endings.as_bytes().split(|&byte| byte == b' ');
        known.any(|known| known.eq_ignore_ascii_case(ending.as_bytes()))
    })
}

/// Removes the forwarding fields that a visitor sent, since an origin trusts them from the pool.
pub fn strip_forwarding(request: &mut HeaderMap) {
    fields::remove_where(request, |name| !is_common(name) && is_forwarding(name));
}

/// Whether proxies use this field to say who asked, and for which host.
fn is_forwarding(name: &HeaderName) -> bool {
    let name = as_cgi_reads(name);
    name.starts_with("x-forwarded")
        || name.ends_with("client-ip")
        || matches!(
            &*name,
            "forwarded"
                | "forwarded-for"
                | "x-real-ip"
                | "x-remote-ip"
                | "x-remote-addr"
                | "x-originating-ip"
                | "cf-connecting-ip"
                | "cf-visitor"
                | "front-end-https"
                | "x-scheme"
                | "x-url-scheme"
                | "x-host"
                | "proxy"
        )
}

/// Whether a fill leaves a field out, because it could shape a copy without being in its key.
pub fn is_withheld(name: &HeaderName) -> bool {
    let read = as_cgi_reads(name);
    let overrides = read.starts_with("x-original-")
        || read.starts_with("x-http-")
        || read.starts_with("x-middleware-")
        || matches!(&*read, "x-rewrite-url" | "x-method-override");
    let of_this_request_alone = read.starts_with("if-")
        || read.starts_with("content-")
        || matches!(
            &*read,
            "cookie" | "range" | "cache-control" | "pragma" | "expect" | "trailer" | "via"
        );
    overrides || of_this_request_alone || is_forwarding(name)
}

/// CGI and similar interfaces cannot tell `X_Host` from `X-Host`.
fn as_cgi_reads(name: &HeaderName) -> std::borrow::Cow<'_, str> {
    let name = name.as_str();
    if name.contains(['_', '.']) { name.replace(['_', '.'], "-").into() } else { name.into() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn no_common_field_skips_a_test_that_it_would_fail() {
        for name in COMMON_FIELDS.map(HeaderName::from_static) {
            assert!(!is_credential(&name) && !is_forwarding(&name), "{name}");
        }
    }

    #[test]
    fn only_a_request_that_names_nobody_is_anonymous() {
        let (cookie, credentials) = (
            Anonymity::Personal(BypassReason::Cookie),
            Anonymity::Personal(BypassReason::Credentials),
        );
        for (lines, path, wanted) in [
            ("User-Agent: x\nSec-Fetch-User: ?1\nAccept: */*", "/", Anonymity::Anonymous),
            ("Cookie: _ga=1; _ga_X=2;\nCookie: _gid=3", "/", Anonymity::Anonymous),
            ("Cookie:", "/", Anonymity::Anonymous),
            ("Cookie: _ga=1\nCookie: session=2", "/", cookie),
            ("Cookie: _ga", "/", cookie),
            ("Cookie: _GA=1", "/", cookie),
            ("Cookie: session=2", "/logo.PNG", Anonymity::StaticFile),
            ("Cookie: session=2", "/logo.png/edit", cookie),
            ("Cookie: session=2", "/statement.pdf", cookie),
            ("Authorization: Basic x", "/logo.png", credentials),
            ("X-API-Key: x", "/", credentials),
            ("ApiKey: x", "/", credentials),
            ("X-Auth-Token: x", "/", credentials),
            ("Private_Token: x", "/", credentials),
            ("X-Session-Id: x", "/", credentials),
            ("X-Playback-Session-Id: x\nCMCD-Session: y", "/", Anonymity::Anonymous),
        ] {
            let settings = CacheSettings::default();
            assert_eq!(Anonymity::of(&head(lines), path, &settings), wanted, "{lines} {path}");
        }
    }

    #[test]
    fn a_visitor_with_cookies_gets_only_public_copies_and_real_static_files() {
        let (image, page) = (head("Content-Type: image/png"), head("Content-Type: text/html; x=y"));
        let personal = Anonymity::Personal(BypassReason::Cookie);
        assert!(Anonymity::StaticFile.may_have(StatusCode::OK, &image, false));
        assert!(!Anonymity::StaticFile.may_have(StatusCode::OK, &page, false));
        assert!(!Anonymity::StaticFile.may_have(StatusCode::NOT_FOUND, &image, false));
        assert!(!Anonymity::StaticFile.may_have(StatusCode::FOUND, &page, true));
        assert!(!personal.may_have(StatusCode::OK, &image, false));
        assert!(personal.may_have(StatusCode::OK, &page, true));
    }

    #[test]
    fn a_fill_withholds_what_could_poison_a_copy() {
        let withheld = |name: &str| is_withheld(&name.parse().unwrap());
        for name in [
            "Cookie",
            "Forwarded",
            "X-Forwarded-Host",
            "X_Forwarded_Host",
            "X-Original-URL",
            "X-Rewrite-URL",
            "X-HTTP-Method-Override",
            "True-Client-IP",
            "Range",
            "If-None-Match",
        ] {
            assert!(withheld(name), "{name}");
        }
        for name in ["Accept", "Accept-Language", "User-Agent", "Origin"] {
            assert!(!withheld(name), "{name}");
        }
    }
}
