//! The forward proxy on a visitor's machine, which shares what it fetches with its group.
//!
//! Start reading at `pipeline::answer`, which is a request's path.
//!
//! - `listen` accepts visitors, and `request` works out how far each request may be shared.
//! - `from_peers` gets a response from its holders. `from_site` gets it from the site for the whole
//!   group, and `download` stores its body. Either ends in an `outcome`.
//! - `body_reader` sends a body to the visitor while it is still arriving.
//! - `upstream` has the connections to the sites.

mod body_reader;
mod download;
mod from_peers;
mod from_site;
mod listen;
mod outcome;
mod pipeline;
mod request;
#[cfg(test)]
mod tests;
mod upstream;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::policy::glob::GlobSet;
use floodway_http::policy::settings::{CacheSettings, IgnoredQuery};
use floodway_overlay::chord::Contact;
use floodway_overlay::names::Region;

use self::upstream::SiteClients;
use crate::cache::Cache;
use crate::group::Group;
use crate::group::transport::Transport;

/// One visitor's machine. Its owner runs [`Self::serve`] and [`Self::run_timers`], and passes the
/// other peers' requests to [`Self::answer_peer`].
pub struct Peer {
    me: Contact,
    region: Option<Region>,
    group: Group,
    cache: Cache,
    sites: SiteClients,
    policy: CacheSettings,
}

impl Peer {
    /// The other peers reach this one at `address`, and it joins their group through `seeds`. Large
    /// bodies take up to `disk` bytes of the temporary folder.
    pub fn new(
        address: SocketAddr,
        region: Option<Region>,
        seeds: &[SocketAddr],
        disk: u64,
        transport: impl Transport,
    ) -> Arc<Self> {
        // Only a site's operator could say that a query parameter does not matter there.
        let policy = CacheSettings {
            ignore_query: IgnoredQuery::Named(GlobSet::default()),
            ..CacheSettings::default()
        };
        let me = Contact::new(address, region.as_ref());
        let group = Group::new(me, seeds, Box::new(transport));
        let cache = Cache::new(me, group.clone(), disk);
        Arc::new(Self { me, region, group, cache, sites: SiteClients::new(), policy })
    }

    /// Keeps this peer in its group, for as long as the future lives.
    pub async fn run_timers(&self) {
        self.group.run_timers().await;
    }

    /// Returns the reply to a request that another peer has sent through its [`Transport`].
    pub async fn answer_peer(&self, request: &[u8]) -> Bytes {
        match self.group.receive(request) {
            Some(chunk_request) => self.cache.answer_chunk_request(&chunk_request).await,
            None => Bytes::new(),
        }
    }
}
