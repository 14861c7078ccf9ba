//! Reads a range of a file from its parts, and has the missing ones fetched as it comes to them.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::{Buf, Bytes};
use floodway_http::body::Body;
use floodway_http::body::timeout::TimeoutBody;
use floodway_http::descriptors::{self, quotas};
use floodway_http::refusal::Refusal;
use floodway_overlay::scheduler::Priority;
use futures_util::stream::try_unfold;
use tokio::time::{Instant, sleep, timeout};

use super::fetch::PartFetch;
use super::source::{Answer, Detour};
use super::{BACKOFF, OpenFile, PartFailure, PartSource, Plan};
use crate::cache::{Located, Part, PartSet};
use crate::fill::Fills;
use crate::fill::request::FillRequest;
use crate::fill::route::Supplier;
use crate::message::{Filled, Miss, RequestContext};

/// How often a reader who waits for a fetch checks that it is still coming soon.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// For how long a visitor's download waits for a failing origin before it is cut short.
const RETRY_TIME: Duration = Duration::from_secs(30);
/// The most that a reader fetches for itself before it looks for shared parts again.
const MAX_ALONE: u64 = 8 << 20;

pub(crate) struct PartReader {
    file: Arc<OpenFile>,
    /// What is still to be read.
    range: Range<u64>,
    current: Option<Current>,
    /// The part after the current one, which is not evicted while it is held here.
    ahead: Option<Arc<Part>>,
    /// The last fetch that has counted this reader.
    joined: Weak<PartFetch>,
    /// How the last part was got, if it had to be asked for.
    filled: Option<Filled>,
    request: FillRequest,
    priority: Priority,
    as_home: bool,
    may_fetch: bool,
    /// Another node does not wait out a failure, since its own readers do.
    is_for_visitor: bool,
}

/// Where the next bytes come from.
struct Current {
    body: Body,
    /// Bytes at the start of `body` that lie before the range.
    skip: u64,
    /// `None` if the response is this reader's own.
    part: Option<Arc<Part>>,
}

impl PartReader {
    pub(crate) fn new(
        fills: &Arc<Fills>,
        request: &RequestContext,
        parts: &Arc<PartSet>,
        range: Range<u64>,
    ) -> Self {
        Self {
            file: fills.open_file(parts),
            range,
            current: None,
            ahead: None,
            joined: Weak::new(),
            filled: None,
            request: FillRequest::with_fields(request, parts.request.clone()),
            priority: request.standing().priority,
            as_home: request.caller.asks_as_home(),
            may_fetch: !request.is_only_if_cached(),
            is_for_visitor: request.caller.visitor().is_some(),
        }
    }

    /// Another reader for the same request.
    pub(crate) fn of_range(&self, range: Range<u64>) -> Self {
        let (file, request) = (self.file.clone(), self.request.clone());
        Self {
            file,
            request,
            range,
            current: None,
            ahead: None,
            joined: Weak::new(),
            filled: None,
            ..*self
        }
    }

    /// Waits for the first byte, so that a failure can still get a status of its own. Says how the
    /// byte was got, unless it was here or on its way.
    pub(crate) async fn prepare(&mut self) -> Result<Option<Filled>, PartFailure> {
        if !self.may_fetch && !self.file.parts.has_all_of(self.range.clone()) {
            return Err(PartFailure::Refused(Refusal::NotCached));
        }
        // Without ranges the first byte may be minutes away, and the head must not wait for it.
        while self.current.is_none() && !self.file.parts.ignores_ranges() {
            self.current = self.try_open().await?;
        }
        Ok(self.filled)
    }

    pub(crate) fn into_body(self) -> Body {
        Body::of_pieces(try_unfold(self, |mut reader| async move {
            Ok(reader.next().await?.map(|piece| (piece, reader)))
        }))
    }

    /// Has every part of the range stored, without reading any. `None` if one could not be.
    pub(crate) async fn fetch_all(mut self) -> Option<()> {
        while !self.range.is_empty() {
            if let Some(Current { part, .. }) = self.try_open().await.ok()? {
                let part = part?;
                part.body.ended().await;
                self.range.start = part.body.is_complete().then_some(part.range.end)?;
            }
        }
        Some(())
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        let began = Instant::now();
        while !self.range.is_empty() {
            let failure = match &mut self.current {
                None => match Box::pin(self.try_open()).await {
                    Ok(opened) => {
                        self.current = opened;
                        continue;
                    }
                    Err(failure) => failure,
                },
                Some(current) => match current.piece().await {
                    Ok(Some(mut piece)) => {
                        piece.truncate(
                            (self.range.end - self.range.start).try_into().unwrap_or(usize::MAX),
                        );
                        self.range.start += piece.len() as u64;
                        return Ok(Some(piece));
                    }
                    ended => match self.close(ended.is_ok()) {
                        Ok(()) => continue,
                        Err(failure) => failure,
                    },
                },
            };
            if failure == PartFailure::Changed
                || !self.is_for_visitor
                || began.elapsed() > RETRY_TIME
            {
                return Err(io::Error::other(format!("a part is missing: {failure:?}")));
            }
            sleep(BACKOFF).await;
        }
        Ok(None)
    }

    /// Leaves a part or a response that has ended. Fails if trying again at once would not help.
    fn close(&mut self, is_complete: bool) -> Result<(), PartFailure> {
        let part = self.current.take().and_then(|current| current.part);
        if is_complete || part.is_some_and(|part| part.body.is_lost()) {
            return Ok(());
        }
        Err(PartFailure::Refused(Refusal::Unreachable))
    }

    /// Finds the source of the next byte. Returns `None` if the reader has to look again.
    async fn try_open(&mut self) -> Result<Option<Current>, PartFailure> {
        let file = self.file.clone();
        let changed = file.changed.notified();
        let (part, fetch, is_initiator) = match self.plan(self.range.start) {
            Plan::Read(part, fetch) => (part, fetch, false),
            Plan::Begun(part, fetch) => (part, Some(fetch), true),
            Plan::Wait(_) => return Ok(timeout(CHECK_INTERVAL, changed).await.ok().and(None)),
            Plan::Alone(range) => return self.fetch_alone(range).await.map(Some),
            Plan::Fail(failure) => return Err(failure),
        };
        let asked = fetch.as_ref().filter(|fetch| !fetch.is_answered());
        let within = self.range.start - part.range.start..self.range.end - part.range.start;
        part.body.reaches(within.start + 1).await;
        if part.body.is_lost() {
            return match fetch.as_ref().and_then(|fetch| fetch.failure.get()) {
                None | Some(PartFailure::NoRoom) => {
                    file.fills.cache.remove_part(&file.parts, &part);
                    Ok(None)
                }
                Some(&failure) => Err(failure),
            };
        }
        if let Some(supplier) = asked.and_then(|fetch| fetch.supplier.get()) {
            self.filled = Some(partial_miss(supplier, true, !is_initiator));
        }
        part.note_use(part.range.end.min(self.range.end) - self.range.start);
        self.ahead = match (part.range.end < self.range.end).then(|| self.plan(part.range.end)) {
            Some(Plan::Read(next, _) | Plan::Begun(next, _)) => Some(next),
            _ => None,
        };
        Ok(Some(Current { body: part.body.read(within), skip: 0, part: Some(part) }))
    }

    /// Also tells a fetch that this reader will wait for it.
    fn plan(&mut self, offset: u64) -> Plan {
        if !self.may_fetch {
            return match self.file.parts.locate(offset) {
                Located::Part(part) if part.body.is_complete() => Plan::Read(part, None),
                _ => Plan::Fail(PartFailure::Refused(Refusal::NotCached)),
            };
        }
        let plan = self.file.plan(offset..self.range.end, || self.source());
        if let Plan::Read(_, Some(fetch)) | Plan::Wait(fetch) = &plan {
            // Those who wait for one site's origin must not take the connections of all sites.
            if fetch.is_overdue() && quotas().visitors.is_half_full() {
                return Plan::Fail(PartFailure::Refused(Refusal::Busy));
            }
            if self.joined.as_ptr() != Arc::as_ptr(fetch) {
                self.joined = Arc::downgrade(fetch);
                fetch.source.join(self.priority, self.as_home);
            }
            fetch.want(offset);
        }
        plan
    }

    async fn fetch_alone(&mut self, range: Range<u64>) -> Result<Current, PartFailure> {
        let permit = descriptors::take_for_anonymous_pass();
        let permit = permit.ok_or(PartFailure::Refused(Refusal::Overloaded))?;
        let range = range.start..range.end.min(range.start.saturating_add(MAX_ALONE));
        let answer = self.source().ask(&self.file, range.clone(), &mut Detour::None).await;
        let (fetched, skip) = match answer.inspect_err(|&it| self.file.note_failure(it))? {
            Answer::Range(fetched) => (fetched, 0),
            Answer::Whole(fetched) => (fetched, range.start),
        };
        self.filled = Some(partial_miss(&fetched.supplier, false, false));
        let body = TimeoutBody::response(fetched.response, permit).into_body();
        let mut current = Current { body, skip, part: None };
        // A response with no bytes must not be asked for again at once.
        let first = current.piece().await.ok().flatten();
        current.body =
            current.body.prepend(first.ok_or(PartFailure::Refused(Refusal::Unreachable))?);
        Ok(current)
    }

    fn source(&self) -> PartSource {
        PartSource::new(self.request.clone(), self.priority, self.as_home)
    }
}

fn partial_miss(supplier: &Supplier, stored: bool, collapsed: bool) -> Filled {
    Filled { miss: Miss::Part, from_node: *supplier != Supplier::Origin, stored, collapsed }
}

impl Current {
    async fn piece(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(mut piece) = self.body.piece().await? {
            let skipped = self.skip.min(piece.len() as u64);
            piece.advance(skipped as usize);
            self.skip -= skipped;
            if !piece.is_empty() {
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }
}
