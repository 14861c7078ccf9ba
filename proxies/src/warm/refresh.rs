//! Fetches the new copies of a refresh.

use std::sync::Arc;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::publish::SwitchId;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use tokio::time::Instant;

use super::{WarmError, Warmer};
use crate::cache::CachedResponse;
use crate::refresh;

/// Every node goes through the URLs in one order, so the origin sees about this many at once.
const FETCHES_AT_ONCE: usize = 4;

/// A request that has to be made again.
struct Refetch {
    url: Url,
    headers: HeaderMap,
    /// The copy that this request will replace. `None` for the URL that the operator named.
    held: Option<Arc<CachedResponse>>,
}

impl Warmer {
    /// Fetches each URL, and each variant of it that this node holds under any of the site's names.
    /// An error names the URL. Whatever the result,
    /// [`Refreshes::end`](crate::refresh::Refreshes::end) must follow.
    pub async fn prepare_refresh(
        &self,
        id: SwitchId,
        urls: &[String],
    ) -> Result<(), (String, WarmError)> {
        let (began, mut replaced, mut refetches) = (Instant::now(), Vec::new(), Vec::new());
        for url in urls {
            refetches.push(self.refetches(url, &mut replaced).map_err(|why| (url.clone(), why))?);
        }
        self.refreshes.begin(id, began, replaced);
        let fetch_all = |refetches: Vec<Refetch>| async move {
            for refetch in refetches {
                self.stage(id, &refetch).await.map_err(|why| (refetch.url.to_string(), why))?;
            }
            Ok(())
        };
        stream::iter(refetches).map(Ok).try_for_each_concurrent(FETCHES_AT_ONCE, fetch_all).await
    }

    /// Returns the requests that refresh `url`, and adds each of its spellings to `replaced`.
    fn refetches(&self, url: &str, replaced: &mut Vec<Url>) -> Result<Vec<Refetch>, WarmError> {
        let url = self.as_served(Url::parse(url).ok_or(WarmError::BadUrl)?)?;
        let headers = AcceptEncoding::BrotliAndGzip.fields();
        let request = self.own_request(&url, headers.clone())?;
        if self.releases.find(&request).is_some() {
            return Err(WarmError::Published);
        }
        let mut refetches = vec![Refetch { url: url.clone(), headers, held: None }];
        for url in request.host.site.urls_at(url.target()) {
            let copies = self.cache.copies(ObjectId::of(url.as_str()));
            refetches.extend(copies.into_iter().map(|copy| Refetch {
                url: url.clone(),
                headers: copy.variant.request(),
                held: Some(copy),
            }));
            replaced.push(url);
        }
        Ok(refetches)
    }

    async fn stage(&self, id: SwitchId, refetch: &Refetch) -> Result<(), WarmError> {
        let mut request = self.own_request(&refetch.url, refetch.headers.clone())?;
        let object = request.object;
        refresh::stage(&mut request, id);
        match self.fill_completely(&request).await {
            Ok(copy) => self.refreshes.add_copy(id, object, copy),
            // An alias may never have had the page.
            Err(WarmError::Status(status))
                if refetch.held.as_ref().is_some_and(|held| held.status == status) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
