//! Fills the gaps between a large file's parts, once for all its readers.
//!
//! A `reader` goes through its range part by part. At a gap, this file decides whether to wait for a
//! fetch that is coming that way or to begin one. A `fetch` writes parts until its range ends, or it
//! meets a part that is there already. `source` makes its requests, by the route of any fill, and
//! checks that each response is of the same version. `unsuitable` remembers the files for which
//! that keeps failing.

mod fetch;
mod reader;
mod source;
mod unsuitable;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use floodway_http::refusal::Refusal;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use self::fetch::PartFetch;
pub(super) use self::fetch::PartTask;
pub(crate) use self::reader::PartReader;
pub(crate) use self::source::PartFailure;
pub(super) use self::source::PartSource;
pub(super) use self::unsuitable::Unsuitable;
use super::Fills;
use crate::cache::{Located, PART_ALIGNMENT, Part, PartSet, PartWriter};

/// A part is as large as what arrives in this time, so a reader never waits much longer within one.
/// A reader also waits for a fetch that will reach it in this time.
const PART_TIME: Duration = Duration::from_secs(1);
/// The size of a part while the speed is unknown.
const FIRST_PART: u64 = 1 << 20;
/// What a fill asks for if its visitor wants a range from the start. Most files then come whole.
const OPENING: u64 = 4 << 20;
/// After a fetch has failed, no other is begun for this long.
const BACKOFF: Duration = Duration::from_secs(1);
/// After a part has found no room, readers fetch for themselves for this long.
const NO_ROOM_BACKOFF: Duration = Duration::from_secs(10);
/// A small range that is fetched for one reader counts as this much work for the origin.
const REQUEST_COST: u64 = 16 << 10;

/// The range that a fill asks for, for a visitor whose range begins at `first_byte`.
pub(super) fn first_range(first_byte: u64) -> Range<u64> {
    match align_down(first_byte) {
        0 => 0..OPENING,
        start => start..start + FIRST_PART,
    }
}

fn align_down(offset: u64) -> u64 {
    offset - offset % PART_ALIGNMENT
}

/// The files that are being read or fetched in parts, by the address of their [`PartSet`].
#[derive(Default)]
pub(super) struct OpenFiles(Mutex<HashMap<usize, Weak<OpenFile>>>);

/// What the readers and the fetches of one file share.
pub(super) struct OpenFile {
    fills: Arc<Fills>,
    parts: Arc<PartSet>,
    /// Parts are begun only under this lock.
    state: Mutex<State>,
    /// A fetch has had its response, begun a part or ended.
    changed: Notify,
}

struct State {
    fetches: Vec<Arc<PartFetch>>,
    part_size: u64,
    last_failure: Option<(PartFailure, Instant)>,
}

/// How a reader gets the byte at its offset.
enum Plan {
    /// With the fetch that is writing the part, if it is still arriving.
    Read(Arc<Part>, Option<Arc<PartFetch>>),
    /// The same, for a part that this reader has just begun.
    Begun(Arc<Part>, Arc<PartFetch>),
    /// This fetch will bring the byte soon, or will show whether ranges work.
    Wait(Arc<PartFetch>),
    /// The reader fetches this range for itself, and nothing is kept.
    Alone(Range<u64>),
    Fail(PartFailure),
}

impl Fills {
    pub(super) fn open_file(self: &Arc<Self>, parts: &Arc<PartSet>) -> Arc<OpenFile> {
        let mut open = self.open_files.0.lock();
        let entry = open.entry(Arc::as_ptr(parts).addr()).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let state = State { fetches: Vec::new(), part_size: FIRST_PART, last_failure: None };
            let (fills, parts) = (self.clone(), parts.clone());
            let file =
                Arc::new(OpenFile { fills, parts, state: state.into(), changed: Notify::new() });
            *entry = Arc::downgrade(&file);
            file
        })
    }
}

impl OpenFile {
    /// Makes the task that stores a fill's own response, which holds `range`. `None` if its first
    /// part has no room.
    pub(super) fn begin_with_fill(
        self: &Arc<Self>,
        source: PartSource,
        range: Range<u64>,
    ) -> Option<PartTask> {
        let mut state = self.state.lock();
        let writer = self.begin_part(&state, range.clone())?;
        Some(PartTask::new(self, &mut state, source, range, writer))
    }

    /// Decides how a reader gets the start of `wanted`, and begins a fetch if that is the way.
    fn plan(self: &Arc<Self>, wanted: Range<u64>, source: impl FnOnce() -> PartSource) -> Plan {
        let (mut state, offset) = (self.state.lock(), wanted.start);
        let gap = match self.parts.locate(offset) {
            Located::Part(part) => {
                let fetch = state.fetches.iter().find(|fetch| fetch.is_writing(&part));
                return Plan::Read(part, fetch.cloned());
            }
            Located::Gap(gap) => gap,
        };
        let honours_ranges = self.parts.history.lock().honours_ranges;
        let is_worth_waiting_for = |fetch: &&Arc<PartFetch>| match honours_ranges {
            Some(false) => fetch.is_before(offset),
            None if !fetch.is_answered() => true,
            _ => fetch.is_heading_for(&gap, offset) && fetch.reaches_soon(offset),
        };
        if let Some(fetch) = state.fetches.iter().find(is_worth_waiting_for) {
            return Plan::Wait(fetch.clone());
        }
        if honours_ranges == Some(false) {
            self.supersede();
            return Plan::Alone(wanted);
        }
        let alone = offset..wanted.end.min(gap.end);
        match state.last_failure {
            Some((PartFailure::Changed, _)) => return Plan::Fail(PartFailure::Changed),
            Some((PartFailure::NoRoom, at)) if at.elapsed() < NO_ROOM_BACKOFF => {
                return Plan::Alone(alone);
            }
            Some((failure @ PartFailure::Refused(_), at)) if at.elapsed() < BACKOFF => {
                return Plan::Fail(failure);
            }
            _ => {}
        }
        let rounded = align_down(offset).max(gap.start)
            ..align_down(alone.end - 1).saturating_add(PART_ALIGNMENT).min(gap.end);
        if !self.may_round_up(&alone, &rounded) {
            return Plan::Alone(alone);
        }
        let Ok(permit) = self.fills.permits.clone().try_acquire_owned() else {
            return Plan::Fail(PartFailure::Refused(Refusal::Busy));
        };
        let Some(writer) = self.begin_part(&state, rounded) else { return Plan::Alone(alone) };
        let part = writer.part().clone();
        let task = PartTask::new(self, &mut state, source(), part.range.clone(), writer);
        let fetch = task.fetch.clone();
        drop(state);
        tokio::spawn(async move {
            task.run(None).await;
            drop(permit);
        });
        Plan::Begun(part, fetch)
    }

    /// Begins a part at the start of `range`, which lies in a gap.
    fn begin_part(&self, state: &State, range: Range<u64>) -> Option<PartWriter> {
        let cache = &self.fills.cache;
        let size = align_down(state.part_size.min(cache.largest_part()));
        let end = align_down(range.start).saturating_add(size);
        cache.begin_part(&self.parts, range.start..range.end.min(end))
    }

    /// Whether a whole part may be fetched for a small range.
    ///
    /// While parts stay in the cache, that costs at most one copy of the file. Once they are evicted
    /// and asked for again, it could cost a part for each byte. Small ranges are then fetched as
    /// they are, until they have cost the origin about as much as a part would.
    fn may_round_up(&self, wanted: &Range<u64>, rounded: &Range<u64>) -> bool {
        let [wanted, rounded] = [wanted, rounded].map(|range| range.end - range.start);
        if wanted >= rounded / 2 {
            return true;
        }
        let allowance = self.parts.version.length.min(self.fills.cache.largest_body());
        let surplus = &mut self.parts.history.lock().surplus;
        let is_allowed = *surplus < allowance;
        *surplus = if is_allowed {
            *surplus + rounded - wanted
        } else {
            surplus.saturating_sub(wanted.max(REQUEST_COST))
        };
        is_allowed
    }

    /// Sizes the next parts by the last one, of which `bytes` arrived in `time`.
    fn note_speed(&self, bytes: u64, time: Duration) {
        let size = (bytes as f64 * PART_TIME.div_duration_f64(time)) as u64;
        let state = &mut *self.state.lock();
        // Buffers can make a slow sender seem fast for a moment.
        let most = self.fills.cache.largest_part().min(state.part_size * 2);
        state.part_size = size.clamp(PART_ALIGNMENT, most);
    }

    fn note_failure(&self, failure: PartFailure) {
        if failure == PartFailure::Changed && self.supersede() {
            self.fills.unsuitable.note_change(self.parts.object);
        }
        self.state.lock().last_failure = Some((failure, Instant::now()));
    }

    /// Takes the copy out of the cache. Its readers keep the parts that it has.
    fn supersede(&self) -> bool {
        let is_news = self.parts.supersede();
        self.fills.cache.settle(self.parts.object);
        is_news
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let (mut open, key) = (self.fills.open_files.0.lock(), Arc::as_ptr(&self.parts).addr());
        // A new reader may have opened the file again already.
        if open.get(&key).is_some_and(|file| file.strong_count() == 0) {
            open.remove(&key);
        }
    }
}
