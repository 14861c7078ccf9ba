//! One shared response, and what it may be used for as it ages.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::sharing;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::protocol::publish::SwitchId;
use http::{HeaderMap, HeaderValue, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::StoredBody;
use super::spool::Contents;

/// After a fill has failed, a stale copy is sent for this long before the origin is tried again.
const BACKOFF: Duration = Duration::from_secs(1);

/// A copy is popular if this many had it, and its renewal began within [`POPULAR_PAUSE`] of its
/// expiry. So no visitor gets a copy that has long been stale while the origin is well.
const POPULAR_USES: u32 = 3;
const POPULAR_PAUSE: Duration = Duration::from_secs(10);

/// Uses are counted up to this. After that, a hit writes nothing that other threads read.
const MAX_USES: u32 = 256;

/// What a copy costs beyond its text: these structures, their allocations and the index.
const OVERHEAD: usize = 900;
const OVERHEAD_PER_FIELD: usize = 150;

pub(crate) struct CachedResponse {
    pub url: Url,
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub variant: Variant,
    pub freshness: Freshness,
    /// When its head reached this node. Its age was then `freshness.initial_age`.
    pub received: Instant,
    /// When the origin was asked for it, by whichever node.
    pub fetched: Instant,
    pub body: StoredBody,
    /// Whether the time that its body takes to arrive is added to its lifetime. A file that cannot
    /// be revalidated would otherwise be fetched again before anybody had all of it.
    pub lives_from_arrival: bool,
    /// Whether this node may make other codings of its body.
    pub is_compressible: bool,
    /// Set once it is known to have changed at the origin. It is stale from this moment on.
    pub outdated: OnceLock<Instant>,
    /// When a fill last failed to renew it.
    pub fill_failed: Mutex<Option<Instant>>,
    /// How many visitors and nodes have had it, which says how urgent its renewal is.
    pub uses: AtomicU32,
    /// Whether its URL has been asked for more than once, or was warmed. Only then is it written to
    /// disk, and kept in memory in preference to others.
    pub is_reused: AtomicBool,
    /// The operator's refresh that it was fetched for.
    pub refresh: Option<SwitchId>,
}

impl CachedResponse {
    /// A 200 that has just arrived, with no fields and no lifetime.
    pub(crate) fn new(url: Url, body: StoredBody) -> Self {
        let (headers, now) = (HeaderMap::new(), Instant::now());
        Self {
            url,
            status: StatusCode::OK,
            variant: Variant::of(&headers, Selector { headers: &headers, anonymous: true }),
            headers,
            freshness: Freshness::default(),
            received: now,
            fetched: now,
            body,
            lives_from_arrival: false,
            is_compressible: false,
            outdated: OnceLock::new(),
            fill_failed: Mutex::default(),
            uses: AtomicU32::default(),
            is_reused: AtomicBool::default(),
            refresh: None,
        }
    }

    pub(crate) fn age(&self, now: Instant) -> Duration {
        self.freshness.initial_age + now.saturating_duration_since(self.received)
    }

    /// The age at which it becomes stale.
    pub(crate) fn lifetime(&self) -> Duration {
        let arriving = self.body.as_whole().filter(|_| self.lives_from_arrival);
        let stated =
            self.freshness.lifetime + arriving.map_or(Duration::ZERO, |it| it.download_time());
        self.outdated.get().map_or(stated, |&from| stated.min(self.age(from)))
    }

    /// Returns whether it was not outdated yet.
    pub(crate) fn outdate(&self, from: impl FnOnce() -> Instant) -> bool {
        !self.is_outdated() && self.outdated.set(from()).is_ok()
    }

    pub(crate) fn is_outdated(&self) -> bool {
        self.outdated.get().is_some()
    }

    pub(crate) fn is_fresh(&self, now: Instant) -> bool {
        self.age(now) < self.lifetime()
    }

    /// Whether it answers a request without a fill. A `refresh` takes its own copy at any age, so
    /// that every node gets the same copy.
    pub(crate) fn is_usable_for(&self, refresh: Option<SwitchId>, now: Instant) -> bool {
        self.is_fresh(now) || refresh.is_some()
    }

    pub(crate) fn count_use(&self) {
        if self.uses.load(Relaxed) < MAX_USES {
            self.uses.fetch_add(1, Relaxed);
        }
    }

    pub(crate) fn is_reused(&self) -> bool {
        self.is_reused.load(Relaxed)
    }

    pub(crate) fn is_failure(&self) -> bool {
        sharing::is_failure(self.status)
    }

    /// Whether the origin must be asked for each use, so that requests cannot share a fill.
    pub(crate) fn is_single_use(&self) -> bool {
        self.freshness.lifetime.is_zero() && self.freshness.while_revalidating.is_zero()
    }

    pub(crate) fn may_serve_while_revalidating(&self, now: Instant) -> bool {
        !self.is_outdated()
            && self.age(now) < self.freshness.lifetime + self.freshness.while_revalidating
    }

    /// Whether it may be sent while another visitor waits for the renewal that `began`. An origin
    /// that states `stale-while-revalidate` has set its own limit for that.
    pub(crate) fn may_serve_during_renewal(&self, began: Instant, now: Instant) -> bool {
        let is_popular = self.uses.load(Relaxed) >= POPULAR_USES
            && (self.age(began) < self.lifetime() + POPULAR_PAUSE || self.has_failed_fill());
        is_popular
            && !self.is_single_use()
            && (self.freshness.while_revalidating.is_zero() || self.is_outdated())
            && self.may_serve_on_error(now)
    }

    /// Whether it may be sent when the origin fails (`stale-if-error`, RFC 5861 §4).
    pub(crate) fn may_serve_on_error(&self, now: Instant) -> bool {
        !self.is_failure()
            && !self.body.is_lost()
            && self.age(now) < self.lifetime() + self.freshness.if_error
    }

    /// As [`Self::may_serve_on_error`], for a mirrored copy. Only its own headers limit its age.
    pub(crate) fn may_serve_from_mirror(&self, now: Instant) -> bool {
        self.may_serve_on_error(now)
            || !self.is_failure() && !self.body.is_lost() && !self.freshness.is_if_error_stated
    }

    pub(crate) fn note_failed_fill(&self) {
        *self.fill_failed.lock() = Some(Instant::now());
    }

    pub(crate) fn has_failed_fill(&self) -> bool {
        self.fill_failed.lock().is_some()
    }

    /// Whether a fill has only just failed, so that no new one is begun while it may be sent stale.
    pub(crate) fn is_in_backoff(&self, now: Instant) -> bool {
        self.fill_failed.lock().is_some_and(|failed| now < failed + BACKOFF)
    }

    /// Tells complete copies apart by what a visitor or a purge would notice, and not by their dates.
    pub(crate) fn digest(&self) -> u64 {
        const FIELDS: &str =
            "cache-control cache-tag content-security-policy content-type location surrogate-key";
        let (mut hasher, mut digest) = (blake3::Hasher::new(), [0; 8]);
        hasher.update(self.status.as_str().as_bytes());
        let mut names = Vec::from_iter(FIELDS.split(' '));
        // Such a copy runs out, so each renewal counts as a change.
        let Freshness { is_if_error_stated, if_error, .. } = self.freshness;
        names.extend((is_if_error_stated && !if_error.is_zero()).then_some("date"));
        match self.body.as_whole().and_then(|body| body.contents()) {
            Some(Contents::Memory(blocks)) => blocks.iter().for_each(|it| _ = hasher.update(it)),
            Some(Contents::Disk(file)) => {
                file.checksums
                    .lock()
                    .blocks
                    .iter()
                    .for_each(|it| _ = hasher.update(&it.to_le_bytes()));
            }
            None => names.extend(["content-length", "etag", "last-modified"]),
        }
        for value in names.into_iter().flat_map(|name| self.headers.get_all(name)) {
            hasher.update(value.as_bytes()).update(b"\n");
        }
        hasher.finalize_xof().fill(&mut digest);
        u64::from_le_bytes(digest)
    }

    /// The memory that it takes, apart from its body.
    pub(super) fn weight(&self) -> u64 {
        let request =
            if let StoredBody::Parts(parts) = &self.body { Some(&parts.request) } else { None };
        let fields = self.headers.iter().chain(request.into_iter().flatten());
        let fields =
            fields.map(|(name, value)| OVERHEAD_PER_FIELD + name.as_str().len() + value.len());
        (OVERHEAD + self.url.as_str().len() + self.variant.weight() + fields.sum::<usize>()) as u64
    }
}

/// Copies a response's fields into the form that is cheapest for a hit, which clones them and adds
/// `Age`, `Cache-Status` and a coding's two fields. The table has room for those. The values share
/// one allocation, whereas each parsed value keeps its connection's whole read buffer alive.
pub(crate) fn prepare_for_hits(headers: &HeaderMap) -> HeaderMap {
    let values = headers.values().map(HeaderValue::as_bytes).collect::<Vec<_>>().concat();
    let mut values = Bytes::from(values);
    let mut prepared = HeaderMap::with_capacity(headers.keys_len() + 4);
    for (name, value) in headers {
        let moved = HeaderValue::from_maybe_shared(values.split_to(value.len()));
        prepared.append(name, moved.unwrap_or_else(|_| value.clone()));
    }
    // A clone keeps the table, and frees the spare entries.
    prepared.clone()
}
