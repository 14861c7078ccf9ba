//! The start of a file that is kept in parts: a fill that asks for a range, and the choice between
//! parts and one body.

use std::ops::Range;

use floodway_http::policy::conditional::Version;
use floodway_http::policy::{compressible, fields, range, sharing};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::ObjectId;
use http::response::Parts;
use http::{Method, Response, StatusCode};

use super::parts::{PartSource, PartTask};
use super::route::{Fetched, Supplier};
use super::task::FillTask;
use super::{Fills, parts};
use crate::cache::{self, PartSet};
use crate::message::RequestContext;

/// How much of its body a response holds. The head of a 206 has been made that of a 200.
pub(super) enum Extent {
    /// All of it. `is_range_ignored` if less was asked for.
    All {
        is_range_ignored: bool,
    },
    Range(Range<u64>),
}

/// How a body is stored.
pub(super) enum Layout {
    Whole,
    /// With the range that the response holds.
    Parts(Version, Range<u64>),
    /// The response is a range that cannot be joined to others, so the whole must be fetched.
    Unusable,
}

impl Fills {
    /// The range that a fill for `request` asks for, if it is not for the whole body.
    pub(super) fn range_to_ask_for(&self, request: &RequestContext) -> Option<Range<u64>> {
        let first_byte = range::first_byte(&request.headers)?;
        (request.method == Method::GET && !self.unsuitable.contains(request.object))
            .then(|| parts::first_range(first_byte))
    }
}

impl FillTask {
    /// Fetches the `range`, or else whatever shows the file's length.
    pub(super) async fn fetch(
        &self,
        mut range: Option<Range<u64>>,
    ) -> Result<(Fetched, Extent), Refusal> {
        loop {
            let fetch = self.fill.fetch(&self.fills.router, Some(&self.known), range.clone());
            let fetched = fetch.run(None).await?;
            let Some(asked) = range.take() else {
                return Ok((fetched, Extent::All { is_range_ignored: false }));
            };
            let (mut head, body) = fetched.response.into_parts();
            let extent = match head.status {
                StatusCode::RANGE_NOT_SATISFIABLE => {
                    range = (asked.start > 0).then(|| parts::first_range(0));
                    continue;
                }
                StatusCode::PARTIAL_CONTENT => match range::describe_whole(&mut head) {
                    Some(held) if held.start != asked.start => continue,
                    Some(held)
                        if Some(held.end - held.start) == fields::content_length(&head.headers) =>
                    {
                        Extent::All { is_range_ignored: false }
                    }
                    Some(held) => Extent::Range(held),
                    None => continue,
                },
                // The range is not in the cache key, so a refusal of it must not reach everyone.
                status
                    if fetched.supplier == Supplier::Origin && may_be_caused_by_range(status) =>
                {
                    continue;
                }
                _ => Extent::All { is_range_ignored: true },
            };
            let response = Response::from_parts(head, body);
            return Ok((Fetched { response, ..fetched }, extent));
        }
    }

    pub(super) fn layout(&self, head: &Parts, extent: Extent) -> Layout {
        let cache = &self.fills.cache;
        let version = Version::of(&head.headers).filter(|_| head.status == StatusCode::OK);
        match (extent, version) {
            // Text must be in one piece to be compressed.
            (Extent::Range(range), Some(version))
                if !compressible::is_text(&head.headers)
                    || !cache.is_worth_compressing(version.length) =>
            {
                Layout::Parts(version, range)
            }
            (Extent::Range(_), Some(_)) => Layout::Unusable,
            (Extent::Range(_), None) => {
                self.fills.unsuitable.insert(self.fill.request.object);
                Layout::Unusable
            }
            (Extent::All { is_range_ignored: false }, Some(version))
                if version.length > cache.small_enough_for_memory()
                    && range::is_advertised(&head.headers)
                    && !self.fills.unsuitable.contains(self.fill.request.object) =>
            {
                let all = 0..version.length;
                Layout::Parts(version, all)
            }
            (Extent::All { .. }, _) => Layout::Whole,
        }
    }

    /// Begins a body in parts, and returns the task that writes `range` of it. `None` if there is no room.
    pub(super) fn begin_parts(&self, version: Version, range: Range<u64>) -> Option<PartTask> {
        let (fill, request) = (&self.fill, &self.fill.request);
        // A refresh fills under a name of its own, and its copy ends up under the URL's.
        let object = ObjectId::of(request.url.as_str());
        let honours_ranges = (range != (0..version.length)).then_some(true);
        let fields = cache::prepare_for_hits(request.selector().headers);
        let parts = PartSet::new(object, version, fields);
        parts.history.lock().honours_ranges = honours_ranges;
        let priority = fill.interest.borrow().priority();
        let source = PartSource::new(request.clone(), priority, *fill.is_home.borrow());
        self.fills.open_file(&parts).begin_with_fill(source, range)
    }
}

fn may_be_caused_by_range(status: StatusCode) -> bool {
    status == StatusCode::NOT_IMPLEMENTED
        || !matches!(status, StatusCode::OK | StatusCode::NOT_MODIFIED)
            && !sharing::is_failure(status)
}
