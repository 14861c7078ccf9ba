//! A large body as a set of ranges under one strong validator.
//!
//! Each part is a [`Spool`] of its own, written once by one fetch, and evicted on its own. Parts
//! never overlap, and nothing here fetches: `fill::parts` fills the gaps.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use floodway_http::budget::Lease;
use floodway_http::policy::conditional::Version;
use floodway_overlay::names::ObjectId;
use http::HeaderMap;
use parking_lot::Mutex;

use super::part_order::PartKey;
use super::{Cache, Spool, Tier, Writer};

/// Parts begin and end at multiples of this, so that the parts of all nodes fit together.
pub(crate) const PART_ALIGNMENT: u64 = 256 << 10;
const LARGEST_PART: u64 = 8 << 20;
/// The memory that a part costs beyond its bytes.
const OVERHEAD: u64 = 1 << 10;

pub(crate) struct PartSet {
    pub object: ObjectId,
    pub version: Version,
    /// The fields of the fill that brought the first part. The same fields bring the same variant.
    pub request: HeaderMap,
    pub history: Mutex<History>,
    held: Mutex<Held>,
    /// As its copy's.
    pub(super) is_reused: AtomicBool,
    pub(super) is_pinned: Arc<AtomicBool>,
    is_superseded: AtomicBool,
}

/// What earlier fetches have shown, for later ones.
#[derive(Default)]
pub(crate) struct History {
    /// Whether the last request for a range got one. `None` before the first.
    pub honours_ranges: Option<bool>,
    /// Bytes that were fetched only to round small ranges up to parts.
    pub surplus: u64,
}

#[derive(Default)]
struct Held {
    /// By their first byte. Some may still be arriving.
    parts: BTreeMap<u64, Arc<Part>>,
    /// In the parts that are complete.
    bytes: u64,
}

impl Held {
    /// A part that has been removed may have had another put in its place.
    fn contains(&self, part: &Arc<Part>) -> bool {
        self.parts.get(&part.range.start).is_some_and(|held| Arc::ptr_eq(held, part))
    }
}

pub(crate) struct Part {
    pub range: Range<u64>,
    pub body: Arc<Spool>,
    pub(super) key: PartKey,
    /// Whether it is among [`Held::bytes`].
    is_counted: AtomicBool,
    _overhead: Lease,
}

impl Part {
    pub(super) fn length(&self) -> u64 {
        self.range.end - self.range.start
    }
}

/// What is at an offset of the body.
pub(crate) enum Located {
    Part(Arc<Part>),
    /// From the end of the part before to the start of the next.
    Gap(Range<u64>),
}

impl PartSet {
    pub(crate) fn new(object: ObjectId, version: Version, request: HeaderMap) -> Arc<Self> {
        let (history, held, is_reused, is_pinned, is_superseded) = Default::default();
        Arc::new(Self {
            object,
            version,
            request,
            history,
            held,
            is_reused,
            is_pinned,
            is_superseded,
        })
    }

    /// Each with its first byte's offset. To hold these does not keep a part from eviction.
    pub(super) fn complete_parts(&self) -> Vec<(u64, Arc<Spool>)> {
        let held = self.held.lock();
        let complete = held.parts.iter().filter(|(_, part)| part.body.is_complete());
        complete.map(|(&start, part)| (start, part.body.clone())).collect()
    }

    pub(crate) fn locate(&self, offset: u64) -> Located {
        let held = self.held.lock();
        let before = held.parts.range(..=offset).next_back().map(|(_, part)| part);
        if let Some(part) = before.filter(|part| offset < part.range.end) {
            return Located::Part(part.clone());
        }
        let next = held.parts.range(offset..).next();
        let start = before.map_or(0, |part| part.range.end);
        Located::Gap(start..next.map_or(self.version.length, |(&start, _)| start))
    }

    pub(crate) fn is_complete(&self) -> bool {
        self.held.lock().bytes == self.version.length
    }

    pub(crate) fn has_all_of(&self, mut range: Range<u64>) -> bool {
        while !range.is_empty() {
            match self.locate(range.start) {
                Located::Part(part) if part.body.is_complete() => range.start = part.range.end,
                _ => return false,
            }
        }
        true
    }

    pub(super) fn has_a_complete_part(&self) -> bool {
        self.held.lock().bytes > 0
    }

    pub(crate) fn ignores_ranges(&self) -> bool {
        self.history.lock().honours_ranges == Some(false)
    }

    /// Keeps new visitors away, once the gaps cannot be filled. Returns whether that is news.
    pub(crate) fn supersede(&self) -> bool {
        !self.is_superseded.swap(true, Relaxed)
    }

    pub(super) fn is_lost(&self) -> bool {
        self.is_superseded.load(Relaxed) || self.held.lock().parts.is_empty()
    }
}

/// The writing end of a part. Dropped before its end, it leaves a gap again.
pub(crate) struct PartWriter {
    cache: Arc<Cache>,
    parts: Arc<PartSet>,
    part: Arc<Part>,
    writer: Option<Writer>,
}

impl PartWriter {
    pub(crate) fn part(&self) -> &Arc<Part> {
        &self.part
    }

    /// The bytes of the whole body that this part still lacks.
    pub(crate) fn lacking(&self) -> Range<u64> {
        self.part.range.start + self.part.body.arrived()..self.part.range.end
    }

    /// Adds bytes that are [lacking](Self::lacking). Returns `None` if there is no room for them.
    pub(crate) async fn append(&mut self, piece: Bytes) -> Option<()> {
        let writer = self.writer.as_mut()?;
        writer.append(piece).await.ok()?;
        if self.lacking().is_empty() {
            let is_first = {
                let held = &mut *self.parts.held.lock();
                held.contains(&self.part).then_some(())?;
                self.part.is_counted.store(true, Relaxed);
                held.bytes += self.part.length();
                held.bytes == self.part.length()
            };
            self.writer.take()?.finish();
            let fits = self.cache.holds_all_of(self.parts.version.length);
            self.cache.part_order.insert(&self.parts, &self.part, fits);
            if is_first {
                self.cache.settle(self.parts.object);
            } else {
                self.cache.save_if_wanted(self.parts.object);
            }
        }
        Some(())
    }
}

impl Drop for PartWriter {
    /// The part goes before its readers are woken, so that they find the gap.
    fn drop(&mut self) {
        if self.writer.is_some() {
            self.cache.remove_part(&self.parts, &self.part);
        }
    }
}

impl Cache {
    /// Begins a part in a gap. The caller sees to it that nobody else begins one there.
    pub(crate) fn begin_part(
        self: &Arc<Self>,
        parts: &Arc<PartSet>,
        range: Range<u64>,
    ) -> Option<PartWriter> {
        let _overhead = self.make_room_for_overhead(OVERHEAD)?;
        let writer =
            Writer::new(self.clone(), Some(range.end - range.start))?.within(parts.version.length);
        let (body, key) = (writer.spool().clone(), self.part_order.new_key());
        let part = Arc::new(Part { range, body, key, is_counted: false.into(), _overhead });
        parts.held.lock().parts.insert(part.range.start, part.clone());
        Some(PartWriter { cache: self.clone(), parts: parts.clone(), part, writer: Some(writer) })
    }

    /// Adds a complete part from an earlier run, in a gap.
    pub(super) fn restore_part(
        &self,
        parts: &Arc<PartSet>,
        start: u64,
        body: Arc<Spool>,
    ) -> Option<()> {
        let _overhead = self.make_room_for_overhead(OVERHEAD)?;
        let (range, key) = (start..start + body.arrived(), self.part_order.new_key());
        let part = Arc::new(Part { range, body, key, is_counted: true.into(), _overhead });
        let mut held = parts.held.lock();
        held.parts.insert(start, part.clone());
        held.bytes += part.length();
        drop(held);
        self.part_order.insert(parts, &part, self.holds_all_of(parts.version.length));
        Some(())
    }

    /// Removes a part, and the copy with its last part.
    pub(crate) fn remove_part(&self, parts: &PartSet, part: &Arc<Part>) {
        let mut held = parts.held.lock();
        if held.contains(part) {
            held.parts.remove(&part.range.start);
            held.bytes -= if part.is_counted.load(Relaxed) { part.length() } else { 0 };
        }
        drop(held);
        // A reader may still hold it, and it must not be chosen for eviction again.
        part.key.leave_order();
        if parts.is_lost() {
            self.settle(parts.object);
        }
        self.mirrored.note_change(parts.object);
    }

    /// Parts that are being read cannot be evicted, so a small cache has small parts.
    pub(crate) fn largest_part(&self) -> u64 {
        (self.largest_body() / 16).clamp(PART_ALIGNMENT, LARGEST_PART)
    }

    /// Parts on disk must not use up the memory, so their overhead and their copies' heads have a
    /// limit of their own.
    pub(super) fn make_room_for_overhead(&self, bytes: u64) -> Option<Lease> {
        (bytes <= self.part_overheads.limit()).then_some(())?;
        loop {
            if let Some(lease) = self.part_overheads.take(bytes) {
                return Some(lease);
            }
            if self.part_overheads.used() + bytes > self.part_overheads.limit() {
                let next = |tier| self.part_order.next_to_evict(tier, 0);
                self.evict_part(next(Tier::Disk).or_else(|| next(Tier::Memory))?);
            } else {
                self.evict(Tier::Memory, Tier::Memory.classes())?;
            }
        }
    }
}
