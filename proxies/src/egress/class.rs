//! What a response is to its visitor, which decides its turn on a full uplink.

use floodway_http::body::Body;
use floodway_http::policy::{compressible, handover};
use http::header::CONTENT_TYPE;
use http::{Response, StatusCode};

/// Anything larger is a download, whatever its type.
pub(super) const LARGEST_PAGE: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    /// HTML, and the text and fonts that it needs.
    Page,
    Image,
    Download,
}

impl Class {
    pub(super) fn of(response: &Response<Body>, length: Option<u64>) -> Self {
        let headers = response.headers();
        let is_file = length.is_some_and(|length| length > LARGEST_PAGE)
            || response.status() == StatusCode::PARTIAL_CONTENT
            || handover::is_attachment(headers);
        let Some(kind) = headers.get(CONTENT_TYPE).filter(|_| !is_file) else {
            return if is_file { Self::Download } else { Self::Page };
        };
        let kind = String::from_utf8_lossy(kind.as_bytes()).to_ascii_lowercase();
        if compressible::is_text(headers) || kind.contains("font") {
            Self::Page
        } else if kind.starts_with("image/") {
            Self::Image
        } else {
            Self::Download
        }
    }
}
