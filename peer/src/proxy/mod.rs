//! The cache on the visitors' side: a forward proxy that shares what it fetches with its group.
//!
//! Start reading at `share::answer`, which is a request's path. `listen` takes the visitors, and `site`
//! goes out for them. A shared body is a row of `sealed` `chunks` in the `hoard`. It comes from the site
//! (`fetch`, `download`) or from its holders (`take`), and `reading` gives it to a visitor meanwhile.
//!
//! It knows the other peers only through [`Group`].

pub(crate) mod cache;
mod chunks;
pub(crate) mod cipher;
mod download;
mod fetch;
mod head;
mod listen;
mod reading;
mod share;
mod site;
mod take;
#[cfg(test)]
mod tests;
mod visit;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::glob::GlobSet;
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery};
use floodway_overlay::{Contact, ObjectId, Region};
use futures_util::future::BoxFuture;

use self::cache::Hoard;
use self::site::Sites;
use crate::directory::{Verdict, Word};

/// The other peers.
pub trait Group: Send + Sync + 'static {
    /// As the overlay's `Group::ask`.
    fn ask(&self, key: ObjectId, within: Duration) -> BoxFuture<'_, Verdict>;

    fn tell(&self, key: ObjectId, word: Word);

    /// Whether that peer answers at all, however busy it is with chunks.
    fn is_there(&self, holder: Contact) -> BoxFuture<'_, bool>;

    /// Gives what that peer's [`Peer::answer_call`] does. The caller keeps time.
    fn call(&self, holder: Contact, request: Bytes) -> BoxFuture<'_, io::Result<Bytes>>;
}

pub struct Peer {
    me: Contact,
    region: Option<Region>,
    group: Arc<dyn Group>,
    hoard: Hoard,
    sites: Sites,
    policy: CacheSettings,
}

impl Peer {
    /// Large bodies take up to `disk` bytes of the temporary folder.
    pub fn new(me: Contact, region: Option<Region>, disk: u64, group: Arc<dyn Group>) -> Arc<Self> {
        // Only a site's operator could say that a parameter does not matter there.
        let policy = CacheSettings {
            ignore_query: IgnoredQuery::Named(GlobSet::default()),
            ..CacheSettings::default()
        };
        let hoard = Hoard::new(me, group.clone(), disk);
        Arc::new(Self { me, region, group, hoard, sites: Sites::new(), policy })
    }
}
