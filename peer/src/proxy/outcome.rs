//! How one attempt to get a shared response has ended.

use std::sync::Arc;

use floodway_http::body::Body;
use http::Response;

use crate::cache::chunks::Chunks;
use crate::cache::head::Head;
use crate::directory::ResponseMeta;

/// A shared response. Its body may still be coming.
pub(super) struct SharedResponse {
    pub head: Head,
    pub meta: ResponseMeta,
    pub chunks: Arc<Chunks>,
}

/// The texts are for `Cache-Status`.
pub(super) enum Outcome {
    Shared(SharedResponse, &'static str),
    /// The site has answered, but the response is for this visitor only.
    Unshared(Response<Body>, &'static str),
    /// The group's response is another variant than this request needs.
    Varies(Head),
    TryAgain,
    /// The request must go to the site, for this visitor alone.
    Bypass(&'static str),
}
