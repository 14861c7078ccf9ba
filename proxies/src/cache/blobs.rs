//! Bodies that belong to no response, and are only kept here to save reading them again.

use std::sync::Arc;

use bytes::Bytes;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::vary::Selector;
use floodway_overlay::names::ObjectId;
use http::HeaderMap;
use http::uri::PathAndQuery;
use tokio::time::Instant;

use super::{Cache, CachedResponse, Found, Spool, StoredBody, Writer};

impl Cache {
    pub(crate) fn find_blob(&self, object: ObjectId) -> Option<Arc<Spool>> {
        let anyone = Selector { headers: &HeaderMap::new(), anonymous: true };
        let Found::Match(copy) = self.find(object, anyone, Instant::now()) else { return None };
        self.note_reuse(object, &copy);
        copy.body.as_whole().cloned()
    }

    /// Stores a complete body. Returns `None` if the memory has no room.
    pub(crate) fn insert_blob(
        self: &Arc<Self>,
        object: ObjectId,
        bytes: Bytes,
    ) -> Option<Arc<Spool>> {
        let body = Writer::in_memory(self.clone(), bytes)?;
        self.index_blob(object, body.clone());
        Some(body)
    }

    /// Stores a body that has yet to arrive. Call [`Cache::settle`] when it has ended.
    pub(crate) fn begin_blob(self: &Arc<Self>, object: ObjectId, length: u64) -> Option<Writer> {
        let writer = Writer::new(self.clone(), Some(length))?;
        self.index_blob(object, writer.spool().clone()).then_some(writer)
    }

    fn index_blob(&self, object: ObjectId, body: Arc<Spool>) -> bool {
        let url = Url::new(Scheme::Http, "", &PathAndQuery::from_static("/"));
        let copy = CachedResponse::new(url, StoredBody::Whole(body));
        self.insert(object, Arc::new(copy))
    }
}
