//! The fields that nodes add to HTTP when they ask each other. They are trusted only on the pool's
//! own connections, and are never sent to a visitor or an origin.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::fields;
use floodway_http::refusal::Refusal;
use floodway_overlay::protocol::publish::SwitchId;
use floodway_overlay::protocol::purge::PurgeMark;
use floodway_overlay::scheduler::Priority;
use http::{HeaderMap, HeaderName, HeaderValue, Response};
use tokio::time::Instant;

use crate::cache::CachedResponse;
use crate::metrics::Source;

const FETCH_MODE: HeaderName = HeaderName::from_static("floodway-errand");
const OUTDATED: HeaderName = HeaderName::from_static("floodway-outdated");
const PRIORITY: HeaderName = HeaderName::from_static("floodway-priority");
const PURGED: HeaderName = HeaderName::from_static("floodway-purged");
const PROVENANCE: HeaderName = HeaderName::from_static("floodway-provenance");
const REFRESH: HeaderName = HeaderName::from_static("floodway-refresh");
const REFUSAL: HeaderName = HeaderName::from_static("floodway-refusal");

/// How far a node that is asked should go for the response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FetchMode {
    /// A fresh copy that the search found there, or nothing.
    CopyOnly,
    /// The copy that its mirror holds, or nothing. Asked only of a node that has offered it.
    Mirror,
    /// A copy, fetched from upstream if need be. Asked of a home or a shield.
    Fill,
    /// A copy, fetched from nearer the home if need be. Asked only of a proxy of higher rank.
    Relay,
    /// One visitor's request, taken to the origin.
    Pass,
}

impl FetchMode {
    fn as_str(self) -> &'static str {
        match self {
            Self::CopyOnly => "copy",
            Self::Mirror => "mirror",
            Self::Fill => "fill",
            Self::Relay => "relay",
            Self::Pass => "pass",
        }
    }

    pub(crate) fn write(self, request: &mut HeaderMap) {
        request.insert(FETCH_MODE, HeaderValue::from_static(self.as_str()));
    }

    /// An unknown mode, from a later version, is read as `Pass`, which is right for any request.
    pub(crate) fn read(request: &HeaderMap) -> Self {
        let is_named =
            |mode: &Self| request.get(FETCH_MODE).is_some_and(|name| name == mode.as_str());
        [Self::CopyOnly, Self::Mirror, Self::Fill, Self::Relay]
            .into_iter()
            .find(is_named)
            .unwrap_or(Self::Pass)
    }
}

pub(crate) fn write_priority(request: &mut HeaderMap, priority: Priority) {
    request.insert(PRIORITY, fields::value(priority.to_string()));
}

pub(crate) fn read_priority(request: &HeaderMap) -> Option<Priority> {
    request.get(PRIORITY)?.to_str().ok()?.parse().ok()
}

/// Outdates any copy that was fetched before `moment`. Moments are sent as ages, since the nodes'
/// clocks need not agree.
pub(crate) fn write_outdated(request: &mut HeaderMap, moment: Instant) {
    request.insert(OUTDATED, millis_field(&[moment.elapsed()]));
}

pub(crate) fn read_outdated(request: &HeaderMap) -> Option<Instant> {
    Instant::now().checked_sub(durations(request, OUTDATED).next()?)
}

pub(crate) fn write_purge_mark(request: &mut HeaderMap, mark: &PurgeMark) {
    if !mark.is_empty() {
        request.insert(PURGED, fields::value(mark.to_string()));
    }
}

pub(crate) fn read_purge_mark(request: &HeaderMap) -> Option<PurgeMark> {
    request.get(PURGED)?.to_str().ok()?.parse().ok()
}

/// Asks for the copy that a refresh brings, and not the one that visitors get.
pub(crate) fn write_refresh(request: &mut HeaderMap, id: SwitchId) {
    request.insert(REFRESH, id.0.into());
}

pub(crate) fn read_refresh(request: &HeaderMap) -> Option<SwitchId> {
    request.get(REFRESH)?.to_str().ok()?.parse().ok().map(SwitchId)
}

/// The age and lifetime of another node's copy, so that the asking node's copy ages with it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Provenance {
    pub age: Duration,
    pub lifetime: Duration,
    pub fetched: Instant,
    /// The other node sent a stale copy, because it had no newer one.
    pub is_stale: bool,
    /// The other node had the copy already.
    pub is_hit: bool,
    /// The object has changed since, and `lifetime` has been cut short for that.
    pub is_outdated: bool,
}

impl Provenance {
    pub(crate) fn write(copy: &CachedResponse, source: Source, response: &mut HeaderMap) {
        // A lifetime of zero would say that requests cannot share a fill.
        let lifetime = copy.lifetime().max(copy.freshness.lifetime.min(Duration::from_millis(1)));
        let durations = [copy.age(Instant::now()), lifetime, copy.fetched.elapsed()];
        response.insert(PROVENANCE, millis_field(&durations));
        if copy.is_outdated() {
            response.append(PROVENANCE, HeaderValue::from_static("outdated"));
        }
        let flag = match source {
            Source::Stale => "cover",
            Source::Hit => "hit",
            _ => return,
        };
        response.append(PROVENANCE, HeaderValue::from_static(flag));
    }

    fn read(response: &HeaderMap) -> Option<Self> {
        let mut durations = durations(response, PROVENANCE);
        let (age, lifetime) = (durations.next()?, durations.next()?);
        let fetched = Instant::now().checked_sub(durations.next()?)?;
        Some(Self {
            age,
            lifetime,
            fetched,
            is_stale: fields::lists(response, PROVENANCE, "cover"),
            is_hit: fields::lists(response, PROVENANCE, "hit"),
            is_outdated: fields::lists(response, PROVENANCE, "outdated"),
        })
    }
}

pub(crate) fn write_refusal(refusal: Refusal, response: &mut HeaderMap) {
    response.insert(REFUSAL, HeaderValue::from_static(refusal.as_str()));
}

/// Removes these fields from another node's response. Its refusal becomes the error, and its
/// [`Provenance`] goes into the extensions.
pub(crate) fn unwrap_response(mut response: Response<Body>) -> Result<Response<Body>, Refusal> {
    if let Some(name) = response.headers().get(REFUSAL) {
        return Err(Refusal::from_name(name.as_bytes()));
    }
    if let Some(provenance) = Provenance::read(response.headers()) {
        response.extensions_mut().insert(provenance);
    }
    strip(response.headers_mut());
    Ok(response)
}

pub(crate) fn strip(headers: &mut HeaderMap) {
    fields::remove_where(headers, |name| name.as_str().starts_with("floodway-"));
}

fn millis_field(durations: &[Duration]) -> HeaderValue {
    let numbers: Vec<_> =
        durations.iter().map(|duration| duration.as_millis().to_string()).collect();
    fields::value(numbers.join(", "))
}

fn durations(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = Duration> {
    fields::members(headers, name).map_while(fields::number).map(Duration::from_millis)
}
