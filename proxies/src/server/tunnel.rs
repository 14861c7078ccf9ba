//! `CONNECT`, for the purges of a site that is served over HTTPS.
//!
//! MediaWiki uses each of `$wgCdnServers` as a forward proxy, so to purge an `https` URL it asks for
//! a tunnel. The tunnel ends at this node, leads nowhere else, and carries only `PURGE`.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::url::{Scheme, host_name};
use floodway_http::response::response;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;

use super::exchange::Connection;
use super::{MAX_HEAD, Remote, tls};
use crate::message::{CacheStatus, Reply};

/// A client that has more to purge opens another tunnel.
const LIFETIME: Duration = Duration::from_secs(60);

/// Returns `None` unless the request names a site with TLS that `address` may purge.
pub(super) fn open(outer: &Connection, head: &mut Parts, address: IpAddr) -> Option<Reply> {
    let hosts = outer.server.sites.hosts();
    let site = &hosts.find(&host_name(head.uri.host()?))?.site;
    (site.settings.tls.is_some() && site.allows_purge(address)).then_some(())?;
    let remote = Remote::Visitor { address, scheme: Scheme::Https };
    let (server, drain) = (outer.server.clone(), outer.drain.clone());
    let inner = Arc::new(Connection { server, remote, activity: Arc::default(), drain });
    tokio::spawn(timeout(LIFETIME, serve(inner, head.extensions.remove()?)));
    Some(Reply::new(response(StatusCode::OK, HeaderMap::new(), Body::empty()), CacheStatus::Purged))
}

/// Boxed, since an exchange leads here and this leads to exchanges.
fn serve(connection: Arc<Connection>, upgrade: OnUpgrade) -> BoxFuture<'static, Option<()>> {
    let serving = async move {
        let server = &connection.server;
        let acceptor = tls::Acceptor::new(&server.sites, &server.ticketer, tls::HTTP_1_ONLY);
        let stream = acceptor.accept(TokioIo::new(upgrade.await.ok()?)).await.ok()?;
        let service = service_fn(move |request| {
            let connection = connection.clone();
            async move {
                if request.method() != "PURGE" {
                    return Err("only PURGE may use a tunnel");
                }
                let Ok(response) = connection.exchange(request).await;
                Ok(response)
            }
        });
        let mut builder = http1::Builder::new();
        builder.header_read_timeout(None).max_buf_size(MAX_HEAD);
        builder.serve_connection(TokioIo::new(stream), service).await.ok()
    };
    serving.boxed()
}
