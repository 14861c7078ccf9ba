//! Decides which copies an object's record holds, of those in it and those in memory.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::sharing::Freshness;
use floodway_overlay::names::ObjectId;

use super::Persistence;
use super::format::{Body, File, Record, StoredCopy};
use crate::cache::checksums::Checksums;
use crate::cache::spool::Contents;
use crate::cache::{
    Cache, CachedResponse, MAX_VARIANTS, Spool, StoredBody, has_earned_disk, is_storable,
};

/// A larger body has a file of its own, which is not written again when only its head changes.
const MAX_INLINE: u64 = 16 << 10;
/// A renewal that brings the same body is written after a tenth of its time as a stale copy, within
/// these bounds. A popular page is renewed every few seconds, and to restore it as older does no harm.
const MIN_LAG: Duration = Duration::from_mins(1);
const MAX_LAG: Duration = Duration::from_mins(5);
/// A mirrored object's record is never evicted. So it holds copies beside the pinned one only while
/// the disk tier is less full than this fraction.
const UNPINNED_SHARE: u64 = 4;

/// The bytes for each file that a record is about to name.
pub(super) type Sources = HashMap<u64, Contents>;

impl Persistence {
    /// Adds those of the `held` copies that belong on disk. They come with the newest first.
    pub(super) fn merge(
        &self,
        cache: &Cache,
        object: ObjectId,
        record: &Record,
        held: &[Arc<CachedResponse>],
    ) -> (Record, Sources) {
        let (mut copies, mut sources) = (record.copies.clone(), Sources::new());
        let held = Vec::from_iter(held.iter().rev().filter(|copy| is_storable(object, copy)));
        let is_mirrored = cache.mirrored.contains(object);
        if held.iter().any(|it| !is_mirrored || it.body.is_pinned() && it.body.is_complete()) {
            copies.iter_mut().for_each(|old| old.is_pinned = false);
        }
        for copy in held {
            let is_newer = |old: &StoredCopy| {
                // Stamps are rounded.
                old.received <= self.clock.stamp(copy.received) + 2
                    && copy.variant.replaces(&old.variant())
            };
            let is_wanted = has_earned_disk(copy)
                || self.is_stopping.load(Relaxed)
                || copies.iter().any(is_newer);
            let Some(new) = is_wanted.then(|| self.describe(copy, &mut sources)).flatten() else {
                continue;
            };
            let is_replaced =
                |old: &mut StoredCopy| is_newer(old) && (!old.is_pinned || old.body == new.body);
            let replaced = Vec::from_iter(copies.extract_if(.., is_replaced));
            let is_pinned = new.is_pinned || replaced.iter().any(|old| old.is_pinned);
            let kept = replaced.into_iter().find(|old| can_stand_for(old, &new)).unwrap_or(new);
            copies.push(StoredCopy { is_pinned, ..kept });
        }
        copies.sort_by_key(|copy| Reverse(copy.received));
        let budget = &self.folder.budget;
        let is_crowded = is_mirrored && budget.used() > budget.limit() / UNPINNED_SHARE;
        let mut places = 0..if is_crowded { 0 } else { MAX_VARIANTS };
        copies.retain(|copy| copy.is_pinned || places.next().is_some());
        (Record { last_ban: record.last_ban, copies }, sources)
    }

    fn describe(&self, copy: &CachedResponse, sources: &mut Sources) -> Option<StoredCopy> {
        let mut lifetime = copy.freshness.lifetime;
        let body = match &copy.body {
            StoredBody::Whole(spool) => {
                lifetime +=
                    if copy.lives_from_arrival { spool.download_time() } else { Duration::ZERO };
                match spool.contents()? {
                    Contents::Memory(blocks) if spool.arrived() <= MAX_INLINE => {
                        Body::Inline(Bytes::from(blocks.concat()))
                    }
                    _ => Body::Whole(describe_file(spool, sources)?),
                }
            }
            StoredBody::Parts(parts) => {
                // The restore reads the version from the head.
                (Version::of(&copy.headers).as_ref() == Some(&parts.version)).then_some(())?;
                let complete = parts.complete_parts();
                let files = complete
                    .iter()
                    .filter_map(|(start, body)| Some((*start, describe_file(body, sources)?)));
                Body::Parts { request: parts.request.clone(), parts: files.collect() }
            }
        };
        Some(StoredCopy {
            url: copy.url.clone(),
            status: copy.status.as_u16(),
            headers: copy.headers.clone(),
            request: copy.variant.request(),
            freshness: Freshness { lifetime, ..copy.freshness },
            received: self.clock.stamp(copy.received),
            fetched: self.clock.stamp(copy.fetched),
            outdated: copy.outdated.get().map(|&from| self.clock.stamp(from)),
            is_compressible: copy.is_compressible,
            is_pinned: copy.body.is_pinned(),
            body,
        })
    }
}

/// A body from memory is named by its hash, so the same page is not written twice.
fn describe_file(spool: &Spool, sources: &mut Sources) -> Option<File> {
    let contents = spool.contents()?;
    let (name, checksums) = match &contents {
        Contents::Disk(file) => (file.name, file.checksums.lock().blocks.clone()),
        Contents::Memory(blocks) => {
            let (mut hasher, mut name) = (blake3::Hasher::new(), [0; 8]);
            blocks.iter().for_each(|block| _ = hasher.update(block));
            hasher.finalize_xof().fill(&mut name);
            (u64::from_le_bytes(name), Checksums::of(blocks.iter().map(Bytes::as_ref)).blocks)
        }
    };
    sources.insert(name, contents);
    Some(File { name, length: spool.arrived(), checksums })
}

/// Whether `new` is the same copy as `old`, or a renewal that need not be written yet.
fn can_stand_for(old: &StoredCopy, new: &StoredCopy) -> bool {
    let terms = |copy: &StoredCopy| {
        let Freshness { if_error, is_if_error_stated, public, .. } = copy.freshness;
        (copy.status, copy.outdated.is_some(), if_error, is_if_error_stated, public)
    };
    let lag = Duration::from_millis(new.received.saturating_sub(old.received));
    let allowed = (new.freshness.if_error / 10).clamp(MIN_LAG, MAX_LAG);
    lag < allowed && terms(old) == terms(new) && old.request == new.request && old.body == new.body
}
