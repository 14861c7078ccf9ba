//! What a site's monitor learns from the shield that it runs in.

use std::time::Duration;

use http::StatusCode;

/// A site's monitor, on the node that shields the site.
pub trait SiteMonitor: Send + Sync + 'static {
    /// A visitor asked for something that a copy could answer.
    /// `Warmer::warm` takes the same `url` and `coding`. The request stands for `weight` requests.
    fn asked(&self, url: &str, coding: u8, weight: u32);

    /// The origin began its answer. With no `status`, the request failed without an answer.
    fn origin_answered(&self, status: Option<StatusCode>, after: Duration);

    /// Whether the site's visitors are being sent to the pool now.
    fn is_diverted(&self) -> bool;
}
