//! Answers from a published release, which comes before any copy and any origin.

mod bodies;
mod lookup;
mod pieces;
mod respond;
pub(crate) mod routing;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::io;
use std::ops::{Not, Range};
use std::path::PathBuf;
use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use floodway_http::refusal::Refusal;
use floodway_overlay::{Blob, SiteName};
use foldhash::HashMap;
use futures_util::stream::BoxStream;
use http::Method;
use icu_normalizer::ComposingNormalizerBorrowed;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use self::bodies::Bodies;
use self::lookup::{Lookup, Search};
use self::pieces::Pieces;
use self::routing::Target;
pub use self::routing::{Routing, RuleFiles, RuleProblem};
use crate::ask::Ask;
use crate::proxy::Proxy;
use crate::reply::Reply;

/// A site's files, which are on this node's disk or in the pool's store.
pub trait Release: Send + Sync {
    /// `path` is as in a file system, with no slash before it.
    fn file(&self, path: &str) -> Option<&Published>;

    /// `None` for a release from before there were rules, whose files have only their exact names.
    fn routing(&self) -> Option<&Routing>;

    /// It withdraws the release before.
    fn is_empty(&self) -> bool;

    fn location(&self, blob: Blob) -> PathBuf;

    /// The bytes at that location are gone, or are not what they were.
    fn note_damage(&self, blob: Blob);

    /// Gives all of `range`, or ends with an error.
    fn read_from_store(
        &self,
        blob: Blob,
        range: Range<u64>,
    ) -> BoxStream<'static, io::Result<Bytes>>;
}

/// One file of a release. This is also how manifests store it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Published {
    #[serde(rename = "type")]
    pub media_type: String,
    pub plain: Blob,
    /// Its plain bytes are in the store. Any compressed forms are on each node all the same.
    #[serde(rename = "stored", default, skip_serializing_if = "<&bool>::not")]
    pub is_stored: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gzip: Option<Blob>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub brotli: Option<Blob>,
}

/// A release, and when it is served.
pub struct Showing {
    pub from: Instant,
    pub release: Arc<dyn Release>,
    /// The release before, and until when it stands in for missing files that are not pages.
    pub fallback: Option<(Arc<dyn Release>, Instant)>,
}

#[derive(Default)]
pub(crate) struct Releases {
    showings: ArcSwap<HashMap<SiteName, Arc<[Showing]>>>,
    bodies: Bodies,
    pieces: Arc<Pieces>,
}

impl Published {
    /// The forms of it that each node keeps.
    pub fn local_blobs(&self) -> impl Iterator<Item = Blob> {
        [(!self.is_stored).then_some(self.plain), self.gzip, self.brotli].into_iter().flatten()
    }
}

/// The Unicode form in which people type names. A Mac may store `é` as `e` and an accent instead.
pub fn nfc(name: &str) -> Cow<'_, str> {
    ComposingNormalizerBorrowed::new_nfc().normalize(name)
}

impl Proxy {
    /// Serves each of `showings` from its time on. They are in the order of those times.
    pub fn show(&self, site: &SiteName, showings: Vec<Showing>) {
        let showings = Arc::<[_]>::from(showings);
        self.releases.showings.rcu(|all| {
            let mut all = HashMap::clone(all);
            all.insert(site.clone(), showings.clone());
            all
        });
    }
}

/// `None` leaves the request to the site's origin.
pub(crate) fn claim(proxy: &Proxy, ask: &Ask) -> Option<Claim> {
    let site = &ask.host.site.settings;
    let has_origin = site.origin.is_some();
    let all = proxy.releases.showings.load();
    let showing = all.get(&site.name).and_then(|showings| {
        let now = Instant::now();
        let showing = showings.iter().rfind(|showing| showing.from <= now)?;
        (!showing.release.is_empty()).then_some((showing, now))
    });
    let Some((showing, now)) = showing else {
        return (!has_origin).then_some(Claim(Lookup::Refused(Refusal::Unpublished)));
    };
    let is_a_read = matches!(ask.method, Method::GET | Method::HEAD);
    let is_bypassed = || ask.url.rule(&site.cache).is_some_and(|rule| rule.bypass);
    if has_origin && (!is_a_read || ask.upgrade.is_some() || is_bypassed()) {
        return None;
    }
    if !is_a_read {
        return Some(Claim(Lookup::Refused(Refusal::ReadOnly)));
    }
    let (url, query) = (&ask.url, ask.target.query());
    let target =
        Target { scheme: url.scheme(), host: url.host(), path: &url.path_as_read(), query };
    Search { showing, now, target, has_origin }.run().map(Claim)
}

/// What a release has for a request.
pub(crate) struct Claim(Lookup);

impl Claim {
    pub(crate) async fn answer(self, proxy: &Proxy, ask: &Ask) -> Reply {
        match self.0 {
            Lookup::File(file) => respond::with_file(proxy, ask, file).await,
            Lookup::Redirect(status, location) => respond::without_body(status, Some(location)),
            Lookup::Status(status) => respond::without_body(status, None),
            Lookup::Refused(refusal) => refusal.into(),
        }
    }
}
