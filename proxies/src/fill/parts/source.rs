//! Asks for a range of a file, and makes sure that the response is of the version that is held.

use std::ops::Range;

use floodway_http::policy::conditional::Version;
use floodway_http::policy::{fields, range, sharing};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use floodway_overlay::scheduler::Priority;
use http::header::DATE;
use http::{Response, StatusCode};
use tokio::sync::watch;
use tokio::time::Instant;

use super::OpenFile;
use crate::fill::request::FillRequest;
use crate::fill::route::{Fetch, Fetched, Supplier};
use crate::origin_limit::Interest;

/// Why a part could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PartFailure {
    /// The origin has another version of the file now, or none that may be shared.
    Changed,
    NoRoom,
    Refused(Refusal),
}

pub(in crate::fill) struct PartSource {
    pub(super) request: FillRequest,
    is_home: watch::Sender<bool>,
    interest: watch::Sender<Interest>,
}

pub(super) enum Answer {
    /// Its body begins at the start of the range.
    Range(Fetched),
    /// The server has ignored the range.
    Whole(Fetched),
}

/// How far a request leaves the usual route, after proxies have failed it.
pub(super) enum Detour {
    None,
    Around(NodeId),
    Upstream,
}

impl Detour {
    pub(super) fn avoid(&mut self, node: NodeId) {
        *self = if let Self::None = self { Self::Around(node) } else { Self::Upstream };
    }
}

impl PartSource {
    pub(in crate::fill) fn new(request: FillRequest, priority: Priority, is_home: bool) -> Self {
        let mut interest = Interest::new(priority, None);
        interest.keep();
        Self {
            request,
            is_home: watch::Sender::new(is_home),
            interest: watch::Sender::new(interest),
        }
    }

    /// Counts one more reader who waits for this source.
    pub(super) fn join(&self, priority: Priority, as_home: bool) {
        self.interest.send_modify(|interest| {
            interest.promote(priority);
            interest.keep();
        });
        if as_home {
            self.is_home.send_replace(true);
        }
    }

    pub(super) async fn asked_as_home(&self) {
        let _ = self.is_home.subscribe().wait_for(|&is_home| is_home).await;
    }

    /// There is no `If-Range`. After a change it would bring the whole new file, only to be dropped.
    pub(super) async fn ask(
        &self,
        file: &OpenFile,
        range: Range<u64>,
        detour: &mut Detour,
    ) -> Result<Answer, PartFailure> {
        loop {
            let fetch = Fetch {
                router: &file.fills.router,
                request: &self.request,
                range: Some(range.clone()),
                known: None,
                began: Instant::now(),
                uses_pool: !matches!(detour, Detour::Upstream),
                is_home: &self.is_home,
                interest: &self.interest,
            };
            let avoid = if let Detour::Around(node) = detour { Some(node.clone()) } else { None };
            let fetched = Box::pin(fetch.run(avoid)).await;
            let fetched = fetched.map_err(|why| PartFailure::Refused(why.or_overloaded()))?;
            let is_from_a_proxy = matches!(fetched.supplier, Supplier::Node(_));
            match self.check(file, fetched, range.start) {
                // The other proxy's version may be the older one.
                Err(PartFailure::Changed)
                    if is_from_a_proxy && !matches!(detour, Detour::Upstream) =>
                {
                    *detour = Detour::Upstream
                }
                checked => return checked,
            }
        }
    }

    fn check(&self, file: &OpenFile, fetched: Fetched, start: u64) -> Result<Answer, PartFailure> {
        let (mut head, body) = fetched.response.into_parts();
        // A firewall may answer a crowd with 403.
        if sharing::is_failure(head.status) || head.status == StatusCode::FORBIDDEN {
            return Err(PartFailure::Refused(Refusal::Unreachable));
        }
        let is_range = head.status == StatusCode::PARTIAL_CONTENT;
        if is_range && range::describe_whole(&mut head).is_none_or(|range| range.start != start) {
            return Err(PartFailure::Changed);
        }
        head.headers.entry(DATE).or_insert_with(fields::date_now);
        let is_same = head.status == StatusCode::OK
            && Version::of(&head.headers).as_ref() == Some(&file.parts.version)
            && self.request.may_share(head.status, &mut head.headers);
        if !is_same {
            return Err(PartFailure::Changed);
        }
        file.parts.history.lock().honours_ranges = Some(is_range);
        let fetched = Fetched { response: Response::from_parts(head, body), ..fetched };
        if is_range {
            return Ok(Answer::Range(fetched));
        }
        file.fills.unsuitable.insert(file.parts.object);
        Ok(Answer::Whole(fetched))
    }
}
