//! Gets a site's file through one of the pool's nodes, which is the only way to a shielded origin.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use floodway_overlay::names::NodeId;
use http::header::{ACCEPT_ENCODING, HOST, LOCATION, USER_AGENT};
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use url::Url;

use super::LiveNodes;
use crate::cli::common::site_url::SiteUrl;
use crate::link::Purpose;

const MAX_REDIRECTS: usize = 5;
const TIMEOUT: Duration = Duration::from_secs(120);

/// Follows redirects, and returns the final URL and its body.
pub(super) async fn fetch(
    nodes: &LiveNodes<'_>,
    mut page: SiteUrl,
    max_bytes: usize,
) -> Result<(Url, Bytes)> {
    let follow = async {
        for _ in 0..=MAX_REDIRECTS {
            ensure!(
                page.url.scheme() == "http" || nodes.config.sites[&page.site].https,
                "{} has no `tls`, so the pool serves it only at http://",
                page.site
            );
            let response = get(nodes, nodes.serving(&page)?[0], &page).await?;
            let status = response.status();
            if let Some(location) =
                response.headers().get(LOCATION).filter(|_| status.is_redirection())
            {
                let next = page.url.join(&String::from_utf8_lossy(location.as_bytes()))?;
                page = SiteUrl::parse(nodes.config, next.as_str())
                    .map_err(|why| anyhow!("it redirects out of the pool: {why}"))?;
                continue;
            }
            ensure!(status.is_success(), "the answer was {status}");
            let body = Limited::new(response.into_body(), max_bytes).collect().await;
            return Ok((page.url, body.map_err(anyhow::Error::from_boxed)?.to_bytes()));
        }
        bail!("it redirects more than {MAX_REDIRECTS} times")
    };
    timeout(TIMEOUT, follow).await.context("it took over two minutes")?
}

async fn get(nodes: &LiveNodes<'_>, node: &NodeId, page: &SiteUrl) -> Result<Response<Incoming>> {
    let stream = nodes.operator.dialer.dial(node, Purpose::Http).await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::get(page.target())
        .header(HOST, page.url.host_str().unwrap_or_default())
        .header(ACCEPT_ENCODING, "gzip")
        .header(USER_AGENT, concat!("Floodway/", env!("CARGO_PKG_VERSION")))
        .header("x-forwarded-proto", page.url.scheme());
    Ok(sender.send_request(request.body(Empty::<Bytes>::new())?).await?)
}
