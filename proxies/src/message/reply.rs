//! A response together with how it came about.

use floodway_http::body::Body;
use floodway_http::policy::sharing;
use floodway_http::refusal::Refusal;
use floodway_http::response::response;
use http::{HeaderMap, Response, StatusCode};

use super::CacheStatus;

pub(crate) struct Reply {
    pub response: Response<Body>,
    pub cache_status: CacheStatus,
    /// If the response came from a copy, the seconds until that copy is stale.
    pub ttl: Option<i64>,
}

impl Reply {
    pub(crate) fn new(response: Response<Body>, cache_status: CacheStatus) -> Self {
        Self { response, cache_status, ttl: None }
    }

    /// Whether another proxy could give the same file or range without asking the origin.
    pub(crate) fn is_from_a_stored_file(&self) -> bool {
        match self.cache_status {
            _ if !matches!(self.response.status().as_u16(), 200 | 206) => false,
            CacheStatus::Hit | CacheStatus::Published => true,
            CacheStatus::Filled(filled) => filled.stored && self.ttl.is_some_and(|ttl| ttl > 0),
            _ => false,
        }
    }

    pub(crate) fn is_failure(&self) -> bool {
        sharing::is_failure(self.response.status())
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        let response = match refusal {
            // The waiting page takes its place, so no page is made for it.
            Refusal::WaitingRoom => {
                response(StatusCode::SERVICE_UNAVAILABLE, HeaderMap::new(), Body::empty())
            }
            _ => refusal.response(),
        };
        Self::new(response, CacheStatus::Refused(refusal))
    }
}
