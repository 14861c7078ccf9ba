//! The error responses that a proxy makes itself, when it has no response from the site.

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderValue, Response, StatusCode};

use crate::body::Body;
use crate::descriptors::quotas;

const RETRY_SECONDS: u16 = 10;
const BUSY_MESSAGE: &str =
    "The site has very many visitors just now. Please try again in a moment.";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    BadHost,
    AmbiguousLength,
    BrokenUpload,
    SlowUpload,
    Tunnel,
    LastHop,
    UnknownSite,
    Unreachable,
    Busy,
    /// Like `Busy`, for a request that can go to the waiting room.
    WaitingRoom,
    TooManyRequests,
    BadStaffLink,
    TimedOut,
    NotCached,
    Loop,
    Overloaded,
    Forbidden,
    TooLongToPurge,
    PurgePattern,
    PurgeField,
    Unconfirmed,
    Unpublished,
    NotInRelease,
    ReadOnly,
    Changed,
    Damaged,
}

impl Refusal {
    /// Returns the status, the name in `Cache-Status`, and the message that a visitor reads.
    fn details(self) -> (StatusCode, &'static str, &'static str) {
        use StatusCode as Code;
        match self {
            Self::BadHost => (Code::BAD_REQUEST, "bad-host", "The request must name one host."),
            Self::AmbiguousLength => {
                (Code::BAD_REQUEST, "ambiguous-length", "The length of the request is not clear.")
            }
            Self::BrokenUpload => (Code::BAD_REQUEST, "broken-upload", "The upload broke off."),
            Self::SlowUpload => (Code::REQUEST_TIMEOUT, "slow-upload", "The upload was too slow."),
            Self::Tunnel => (Code::METHOD_NOT_ALLOWED, "tunnel", "This server opens no tunnels."),
            Self::LastHop => (
                Code::NOT_IMPLEMENTED,
                "max-forwards",
                "This request may go no further, and only the site's server could answer it.",
            ),
            Self::UnknownSite => {
                (Code::MISDIRECTED_REQUEST, "unknown-site", "That site is not served here.")
            }
            Self::Unreachable => (
                Code::BAD_GATEWAY,
                "origin-unreachable",
                "The site's server cannot be reached. Please try again in a moment.",
            ),
            Self::Busy => (Code::SERVICE_UNAVAILABLE, "origin-busy", BUSY_MESSAGE),
            Self::WaitingRoom => (Code::SERVICE_UNAVAILABLE, "waiting-room", BUSY_MESSAGE),
            Self::TooManyRequests => (
                Code::TOO_MANY_REQUESTS,
                "too-many-requests",
                "The site's server has asked for fewer requests. Please try again later.",
            ),
            Self::BadStaffLink => (
                Code::FORBIDDEN,
                "bad-staff-link",
                "This link has expired or is not complete. Please ask for a new one.",
            ),
            Self::TimedOut => (
                Code::GATEWAY_TIMEOUT,
                "origin-timeout",
                "The site's server is taking too long. Please try again in a moment.",
            ),
            Self::NotCached => {
                (Code::GATEWAY_TIMEOUT, "not-cached", "There is no fresh copy here.")
            }
            Self::Overloaded => (Code::SERVICE_UNAVAILABLE, "node-busy", BUSY_MESSAGE),
            Self::Forbidden => {
                (Code::FORBIDDEN, "purge-forbidden", "Your address may not purge this site.")
            }
            Self::TooLongToPurge => {
                (Code::URI_TOO_LONG, "purge-too-long", "Purge so long a URL by a prefix.")
            }
            Self::PurgePattern => (
                Code::BAD_REQUEST,
                "purge-pattern",
                "Nothing was purged. A pattern must be a URL, or a prefix and then * or .* as in \
                 /news/*. If this is one URL, send X-Purge-Method: exact.",
            ),
            Self::PurgeField => (
                Code::BAD_REQUEST,
                "purge-field",
                "Nothing was purged. PURGE takes no tags or patterns in header fields, and \
                 X-Purge-Method must be default, exact, page or regex. For tags, use floodway purge.",
            ),
            Self::Unconfirmed => (
                Code::SERVICE_UNAVAILABLE,
                "purge-unconfirmed",
                "Not every live node has confirmed the purge. Please send it again.",
            ),
            Self::Unpublished => {
                (Code::SERVICE_UNAVAILABLE, "unpublished", "Nothing is published here yet.")
            }
            Self::NotInRelease => (Code::NOT_FOUND, "not-in-release", "There is no such page."),
            Self::ReadOnly => {
                (Code::METHOD_NOT_ALLOWED, "read-only", "This site can only be read.")
            }
            Self::Changed => (Code::PRECONDITION_FAILED, "changed", "The file has changed."),
            Self::Damaged => (
                Code::SERVICE_UNAVAILABLE,
                "release-unreadable",
                "This server cannot read the file. Please try again in a moment.",
            ),
            Self::Loop => (
                Code::LOOP_DETECTED,
                "loop",
                "The site's origin leads back to its own cache. Its operator must correct that.",
            ),
        }
    }

    pub fn as_str(self) -> &'static str {
        self.details().1
    }

    pub fn message(self) -> &'static str {
        self.details().2
    }

    /// Turns `Unreachable` into `Overloaded` if this node is running out of descriptors. It can
    /// then reach nobody, which says nothing about the origin.
    pub fn or_overloaded(self) -> Self {
        if self == Self::Unreachable && quotas().outbound.is_nearly_full() {
            Self::Overloaded
        } else {
            self
        }
    }

    /// Parses the name of another node's refusal. Any that is not passed on counts as
    /// `Unreachable`.
    pub fn from_name(name: &[u8]) -> Self {
        [
            Self::UnknownSite,
            Self::Busy,
            Self::WaitingRoom,
            Self::TimedOut,
            Self::NotCached,
            Self::Loop,
            Self::Overloaded,
        ]
        .into_iter()
        .find(|refusal| refusal.as_str().as_bytes() == name)
        .unwrap_or(Self::Unreachable)
    }

    /// Returns an error page, which repeats nothing that the visitor sent.
    pub fn response(self) -> Response<Body> {
        let (status, _, message) = self.details();
        let page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n\
             <meta name=\"color-scheme\" content=\"light dark\">\n<title>{status}</title>\n\
             <body style=\"font: 1.25rem/1.5 sans-serif; max-width: 30em; margin: 3em auto; padding: 0 1em\">\n\
             <p>{message}</p>\n<p><small>{status}</small></p>\n"
        );
        let mut response = Response::new(Body::Whole(Bytes::from(page)));
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        if self == Self::ReadOnly {
            headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        if status == StatusCode::SERVICE_UNAVAILABLE {
            headers.insert(RETRY_AFTER, RETRY_SECONDS.into());
        }
        response
    }
}
