//! Bodies that belong to no response, and are only kept here to save reading them again.

use std::sync::Arc;

use bytes::Bytes;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::vary::{Selector, Variant};
use floodway_overlay::names::ObjectId;
use http::uri::PathAndQuery;
use http::{HeaderMap, StatusCode};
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
        let headers = HeaderMap::new();
        let copy = CachedResponse {
            url: Url::new(Scheme::Http, "", &PathAndQuery::from_static("/")),
            status: StatusCode::OK,
            variant: Variant::of(&headers, Selector { headers: &headers, anonymous: true }),
            headers,
            freshness: Freshness::default(),
            received: Instant::now(),
            fetched: Instant::now(),
            body: StoredBody::Whole(body),
            lives_from_arrival: false,
            is_compressible: false,
            outdated: Default::default(),
            uses: Default::default(),
            is_reused: Default::default(),
            fill_failed: Default::default(),
            refresh: None,
        };
        self.insert(object, Arc::new(copy))
    }
}
