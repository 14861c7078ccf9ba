//! Answers from a published release, which comes before any copy and any origin.
//!
//! - `release` is what the rest of the node provides.
//! - `lookup` finds the file or rule for a path, with the `rules` of `_redirects` and `_headers`.
//! - `respond` makes the response, with a body from `local_files` or `stored_files`.

mod local_files;
mod lookup;
mod release;
mod respond;
pub(crate) mod rules;
mod stored_files;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use arc_swap::ArcSwap;
use floodway_http::body::Body;
use floodway_http::refusal::Refusal;
use floodway_overlay::content::Blob;
use floodway_overlay::names::SiteName;
use foldhash::HashMap;
use http::Method;
use icu_normalizer::ComposingNormalizerBorrowed;
use tokio::time::Instant;

use self::local_files::LocalFiles;
use self::lookup::{File, Lookup, Resolver};
pub use self::release::{Activation, PublishedFile, Release};
use self::rules::Target;
pub use self::rules::{RuleFiles, RuleProblem, Rules};
use self::stored_files::{StoreReads, StoredFile};
use crate::cache::Cache;
use crate::message::{Reply, RequestContext};

/// The releases that this node serves.
pub struct Releases {
    schedules: ArcSwap<HashMap<SiteName, Arc<[Activation]>>>,
    cache: Arc<Cache>,
    local_files: LocalFiles,
    store_reads: Arc<StoreReads>,
}

impl Releases {
    pub(crate) fn new(cache: Arc<Cache>) -> Self {
        let (schedules, local_files, store_reads) = Default::default();
        Self { schedules, cache, local_files, store_reads }
    }

    /// Serves each of `activations` from its time on. They must be in the order of those times.
    pub fn set_schedule(&self, site: &SiteName, activations: Vec<Activation>) {
        let activations = Arc::<[_]>::from(activations);
        self.schedules.rcu(|all| {
            let mut all = HashMap::clone(all);
            all.insert(site.clone(), activations.clone());
            all
        });
    }

    /// Returns what the site's release has for `request`, or `None` if the origin answers it.
    pub(crate) fn find(&self, request: &RequestContext) -> Option<Lookup> {
        let site = &request.host.site.settings;
        let has_origin = site.origin.is_some();
        let all = self.schedules.load();
        let activation = all.get(&site.name).and_then(|activations| {
            let now = Instant::now();
            let activation = activations.iter().rfind(|activation| activation.from <= now)?;
            (!activation.release.is_empty()).then_some((activation, now))
        });
        let Some((activation, now)) = activation else {
            return (!has_origin).then_some(Lookup::Refused(Refusal::Unpublished));
        };
        let is_a_read = matches!(request.method, Method::GET | Method::HEAD);
        if has_origin && (!is_a_read || request.upgrade.is_some() || request.is_bypassed_by_rule) {
            return None;
        }
        if !is_a_read {
            return Some(Lookup::Refused(Refusal::ReadOnly));
        }
        let (url, query) = (&request.url, request.target.query());
        let target =
            Target { scheme: url.scheme(), host: url.host(), path: &url.path_as_read(), query };
        Resolver { activation, now, target, has_origin }.run()
    }

    pub(crate) async fn answer(&self, request: &RequestContext, lookup: Lookup) -> Reply {
        match lookup {
            Lookup::File(file) => respond::with_file(self, request, file).await,
            Lookup::Redirect(status, location) => respond::without_body(status, Some(location)),
            Lookup::Status(status) => respond::without_body(status, None),
            Lookup::Refused(refusal) => refusal.into(),
        }
    }

    /// Reads a range of one form of `file`. Returns `None` if it is missing or damaged.
    async fn read(&self, file: &File, blob: Blob, range: Range<u64>) -> Option<Body> {
        let cache = &self.cache;
        if file.published.is_stored && blob == file.published.plain {
            let (store_reads, cache, release) =
                (self.store_reads.clone(), cache.clone(), file.release.clone());
            return Box::pin(StoredFile { store_reads, cache, release, blob }.read(range)).await;
        }
        let body = self.local_files.get(cache, &file.release, blob).await?;
        Some(if range.is_empty() { Body::empty() } else { body.read(range) })
    }
}

/// Returns `name` in NFC, the Unicode form in which people type. A Mac may instead store `é` as `e`
/// and an accent.
pub fn nfc(name: &str) -> Cow<'_, str> {
    ComposingNormalizerBorrowed::new_nfc().normalize(name)
}
