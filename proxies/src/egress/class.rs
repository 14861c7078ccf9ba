//! What a response is to its visitor, which decides its turn on a full uplink.

use floodway_http::policy::{compressible, fields, handover};
use http::{HeaderMap, StatusCode};
use memchr::memmem;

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
    pub(super) fn of(status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> Self {
        if length.is_some_and(|length| length > LARGEST_PAGE)
            || status == StatusCode::PARTIAL_CONTENT
            || handover::is_attachment(headers)
        {
            return Self::Download;
        }
        let Some(kind) = fields::media_type(headers) else { return Self::Page };
        if compressible::is_text(headers) || memmem::find(&kind, b"font").is_some() {
            Self::Page
        } else if kind.starts_with(b"image/") {
            Self::Image
        } else {
            Self::Download
        }
    }
}
