//! One fetch of a range, which is written part by part and resumed if its sender fails.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::refusal::Refusal;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::source::{Answer, Detour};
use super::{OpenFile, PART_TIME, PartFailure, PartSource, State};
use crate::cache::{Located, PART_ALIGNMENT, Part, PartSet, PartWriter, Spool};
use crate::fill::route::{Fetched, Supplier};
use crate::fill::{SLOW_FILL, transfer};

/// Until a fetch has run for this long, its speed is unknown and readers ahead of it wait.
const SETTLING_TIME: Duration = Duration::from_millis(200);
/// A fetch of a file that is larger than the cache waits this long for its readers to catch up.
const MAX_PAUSE: Duration = Duration::from_secs(10);

/// What a fetch's task and its readers share.
pub(super) struct PartFetch {
    pub source: PartSource,
    range: Range<u64>,
    began: Instant,
    /// The first byte that it has not written, and the end of the last part that it began.
    position: AtomicU64,
    claimed: AtomicU64,
    /// The furthest offset that a reader waits for.
    wanted: watch::Sender<u64>,
    /// Who sent its first response.
    pub supplier: OnceLock<Supplier>,
    pub failure: OnceLock<PartFailure>,
}

impl PartFetch {
    pub(super) fn is_answered(&self) -> bool {
        self.supplier.get().is_some()
    }

    pub(super) fn is_writing(&self, part: &Part) -> bool {
        self.claimed.load(Relaxed) == part.range.end && !part.body.is_complete()
    }

    /// Whether it will go on into `gap`, as far as `offset`.
    pub(super) fn is_heading_for(&self, gap: &Range<u64>, offset: u64) -> bool {
        (gap.start..=offset).contains(&self.claimed.load(Relaxed)) && offset < self.range.end
    }

    /// Whether it has a response that will bring `offset`, unless it meets a part on the way.
    pub(super) fn is_before(&self, offset: u64) -> bool {
        self.is_answered() && (self.position.load(Relaxed)..self.range.end).contains(&offset)
    }

    pub(super) fn is_overdue(&self) -> bool {
        !self.is_answered() && self.began.elapsed() > SLOW_FILL
    }

    pub(super) fn reaches_soon(&self, offset: u64) -> bool {
        let (position, age) = (self.position.load(Relaxed), self.began.elapsed());
        let reach = (position - self.range.start) as f64 * PART_TIME.div_duration_f64(age);
        age < SETTLING_TIME
            || offset < self.claimed.load(Relaxed).saturating_add(PART_ALIGNMENT)
            || offset < position.saturating_add(reach as u64)
    }

    pub(super) fn want(&self, offset: u64) {
        self.wanted.send_modify(|wanted| *wanted = offset.max(*wanted));
    }
}

pub(in crate::fill) struct PartTask {
    file: Arc<OpenFile>,
    pub(super) fetch: Arc<PartFetch>,
    writer: PartWriter,
    part_began: Instant,
}

/// Why a response brought no more.
enum End {
    /// The range is complete, or its rest is not needed from this fetch.
    Done,
    CutShort,
    /// Another node waits for this one as the home, and may be the very node that is sending.
    Interrupted,
}

impl PartTask {
    /// `writer` is for the first part of `range`.
    pub(super) fn new(
        file: &Arc<OpenFile>,
        state: &mut State,
        source: PartSource,
        range: Range<u64>,
        writer: PartWriter,
    ) -> Self {
        let fetch = Arc::new(PartFetch {
            source,
            began: Instant::now(),
            position: range.start.into(),
            claimed: writer.part().range.end.into(),
            wanted: watch::Sender::new(range.start),
            range,
            supplier: OnceLock::new(),
            failure: OnceLock::new(),
        });
        state.fetches.push(fetch.clone());
        Self { file: file.clone(), fetch, writer, part_began: Instant::now() }
    }

    pub(in crate::fill) fn parts(&self) -> Arc<PartSet> {
        self.file.parts.clone()
    }

    pub(in crate::fill) fn first_part(&self) -> Arc<Spool> {
        self.writer.part().body.clone()
    }

    /// Goes on with the response that a fill has got, or else asks for the range.
    pub(in crate::fill) async fn run(mut self, response: Option<Fetched>) {
        if let Err(failure) = self.fetch_all(response).await {
            self.fetch.failure.get_or_init(|| failure);
            self.file.note_failure(failure);
        }
    }

    async fn fetch_all(&mut self, mut first: Option<Fetched>) -> Result<(), PartFailure> {
        let (fetch, mut detour) = (self.fetch.clone(), Detour::None);
        loop {
            let from = self.writer.lacking().start;
            let answer = match first.take() {
                Some(fetched) => Answer::Range(fetched),
                None => fetch.source.ask(&self.file, from..fetch.range.end, &mut detour).await?,
            };
            // This response is dropped, since the fetch from the start is likely to be running.
            let Answer::Range(fetched) = answer else { return Ok(()) };
            let supplier = fetched.supplier.clone();
            fetch.supplier.get_or_init(|| supplier.clone());
            self.file.changed.notify_waiters();
            match (self.receive(fetched).await?, supplier) {
                (End::Done, _) => return Ok(()),
                (End::Interrupted, _) => {}
                (End::CutShort, Supplier::Node(node)) if !matches!(detour, Detour::Upstream) => {
                    detour.avoid(node)
                }
                (End::CutShort, _) if self.writer.lacking().start > from => {}
                (End::CutShort, _) => return Err(PartFailure::Refused(Refusal::Unreachable)),
            }
        }
    }

    async fn receive(&mut self, fetched: Fetched) -> Result<End, PartFailure> {
        let Fetched { response, supplier, is_interruptible, .. } = fetched;
        let (file, fetch) = (self.file.clone(), self.fetch.clone());
        let (mut body, mut piece) = (response.into_body(), Bytes::new());
        loop {
            let part = self.writer.part().clone();
            let filling = async {
                while let lacking = self.writer.lacking()
                    && !lacking.is_empty()
                {
                    if piece.is_empty() {
                        let host = &fetch.source.request.host;
                        let next = tokio::select! {
                            biased;
                            () = fetch.source.asked_as_home(), if is_interruptible => return Ok(Some(End::Interrupted)),
                            next = transfer::next_piece(&file.fills, host, &mut body, &supplier) => next,
                        };
                        let Ok(Some(next)) = next else { return Ok(Some(End::CutShort)) };
                        piece = next;
                    }
                    let taken =
                        piece.split_to(piece.len().min((lacking.end - lacking.start) as usize));
                    self.writer.append(taken).await.ok_or(PartFailure::NoRoom)?;
                    fetch.position.store(self.writer.lacking().start, Relaxed);
                }
                Ok(None)
            };
            let ended = tokio::select! {
                biased;
                ended = filling => ended?,
                () = transfer::until_too_slow(&file.fills, &part.body, || {}) => {
                    return Err(PartFailure::Refused(Refusal::TimedOut));
                }
            };
            if let Some(end) = ended {
                return Ok(end);
            }
            file.note_speed(part.body.arrived(), self.part_began.elapsed());
            if !self.begin_next_part().await? {
                return Ok(End::Done);
            }
        }
    }

    /// Returns false if the range is complete, has met another part, or has lost its readers.
    async fn begin_next_part(&mut self) -> Result<bool, PartFailure> {
        let (file, fetch) = (&self.file, &self.fetch);
        let start = self.writer.part().range.end;
        if start == fetch.range.end {
            return Ok(false);
        }
        // Running ahead of its readers, the fetch would evict what they have yet to read.
        if !file.fills.cache.holds_all_of(file.parts.version.length) {
            let mut wanted = fetch.wanted.subscribe();
            if timeout(MAX_PAUSE, wanted.wait_for(|&wanted| wanted >= start)).await.is_err() {
                return Ok(false);
            }
        }
        // The request for the next part may yet show that ranges fail, and then this is the only way.
        while file.parts.history.lock().honours_ranges != Some(true)
            && let Located::Part(next) = file.parts.locate(start)
            && !next.body.is_complete()
            && !next.body.is_lost()
        {
            next.body.ended().await;
        }
        let state = file.state.lock();
        let Located::Gap(gap) = file.parts.locate(start) else { return Ok(false) };
        let range = start..gap.end.min(fetch.range.end);
        self.writer = file.begin_part(&state, range).ok_or(PartFailure::NoRoom)?;
        self.part_began = Instant::now();
        fetch.claimed.store(self.writer.part().range.end, Relaxed);
        file.changed.notify_waiters();
        Ok(true)
    }
}

impl Drop for PartTask {
    fn drop(&mut self) {
        self.file.state.lock().fetches.retain(|fetch| !Arc::ptr_eq(fetch, &self.fetch));
        self.file.changed.notify_waiters();
    }
}
