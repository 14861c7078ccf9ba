//! The HTTP `PURGE` method.

use floodway_http::body::Body;
use floodway_http::policy::escapes::likely_spellings;
use floodway_http::policy::purge_request::{self, Unsupported};
use floodway_http::refusal::Refusal;
use floodway_http::response::response;
use floodway_overlay::protocol::purge::{Purge, PurgeTarget};
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};

use super::PoolPurge;
use crate::message::{CacheStatus, Reply, RequestContext};

/// Answers an HTTP `PURGE`, once every live node has acted.
pub(super) async fn answer(pool: &dyn PoolPurge, request: &RequestContext) -> Reply {
    let site = &request.host.site.settings;
    if !request.caller.visitor().is_some_and(|visitor| request.host.site.allows_purge(visitor)) {
        return Refusal::Forbidden.into();
    }
    let targets = match purge_request::targets(request.target.as_str(), &request.headers) {
        Ok(targets) => targets,
        Err(Unsupported::Pattern) => return Refusal::PurgePattern.into(),
        Err(Unsupported::Field) => return Refusal::PurgeField.into(),
    };
    let Ok(purges) =
        Purge::of(&site.name, targets.into_iter().flat_map(spellings).collect(), site.purge)
    else {
        return Refusal::TooLongToPurge.into();
    };
    for purge in purges {
        if !pool.purge(purge).await {
            return Refusal::Unconfirmed.into();
        }
    }
    let headers = [(CONTENT_TYPE, HeaderValue::from_static("text/plain"))].into_iter().collect();
    Reply::new(
        response(StatusCode::OK, headers, Body::Whole("Purged.\n".into())),
        CacheStatus::Purged,
    )
}

fn spellings(target: PurgeTarget) -> Vec<PurgeTarget> {
    match target {
        PurgeTarget::Path(path) => {
            likely_spellings(&path).into_iter().map(PurgeTarget::Path).collect()
        }
        PurgeTarget::Prefix(start) => {
            likely_spellings(&start).into_iter().map(PurgeTarget::Prefix).collect()
        }
        other => vec![other],
    }
}
