//! What a site's monitor learns from the shield that it runs in.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::{ObjectId, SiteName};
use http::StatusCode;

use crate::proxy::Proxy;
use crate::upstream::Place;

/// A site's monitor, on the node that shields the site.
pub trait Watcher: Send + Sync + 'static {
    /// A visitor asked for something that a copy could answer. [`Proxy::warm`] takes the same two
    /// arguments.
    fn asked(&self, url: &str, coding: u8);

    /// The origin began its answer, or the request failed without one.
    fn origin_answered(&self, status: Option<StatusCode>, after: Duration);

    /// Whether visitors belong on the pool now.
    fn is_diverted(&self) -> bool;
}

impl Proxy {
    /// Gives a site its monitor.
    pub fn watch(&self, site: &SiteName, watcher: Arc<dyn Watcher>) {
        let _alone = self.changing.lock();
        if let Some(site) = self.setup.load().hosts.site(site) {
            *site.watcher.write() = Some(watcher);
        }
    }

    /// How many requests await the origin's answer, or their turn to ask it.
    pub fn awaiting_origin(&self, site: &SiteName) -> usize {
        self.setup.load().hosts.site(site).map_or(0, |site| site.gate.waiting())
    }

    /// Takes a place within `origin_limit` if one is free, until the result is dropped.
    pub fn spare_place(&self, site: &SiteName) -> Option<Place> {
        self.setup.load().hosts.site(site)?.gate.enter_if_free()
    }

    /// Whether the last response for a URL that a [`Watcher`] was told of could not be shared.
    pub fn is_unshareable(&self, url: &str) -> bool {
        self.markers.is_unshareable(ObjectId::of(url))
    }

    /// Whether there is a good copy of such a URL, fresh or not, of no more than `bytes`.
    pub fn has_copy_within(&self, url: &str, bytes: u64) -> bool {
        self.cache.has(ObjectId::of(url), |copy| {
            copy.status.as_u16() < 400 && copy.body.length().is_some_and(|length| length <= bytes)
        })
    }
}
