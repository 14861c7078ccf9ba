//! HTTPS to a certificate authority, with the program's own client and crypto provider.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use floodway_http::client::origin::Origin;
use floodway_http::tls::Authorities;
use futures_util::future::BoxFuture;
use http::header::{HOST, RETRY_AFTER, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::BodyExt;
use instant_acme::{BodyWrapper, BytesResponse, HttpClient};
use parking_lot::Mutex;
use tokio::time::timeout;
use url::{Position, Url};

use crate::probe::AGENT;

const TIMEOUT: Duration = Duration::from_secs(30);

/// A chain, the longest answer, is a few KiB.
const MAX_BODY: usize = 256 << 10;

/// For one order. Cheap to clone.
#[derive(Clone)]
pub(super) struct Client {
    authorities: Authorities,
    /// Kept here because `instant-acme` does not expose the headers of an error response.
    retry_after: Arc<Mutex<Option<Duration>>>,
}

impl Client {
    pub(super) fn trusting(authorities: Authorities) -> Self {
        Self { authorities, retry_after: Arc::default() }
    }

    /// The last `Retry-After` that the authority sent (RFC 8555 §6.6).
    pub(super) fn retry_after(&self) -> Option<Duration> {
        *self.retry_after.lock()
    }

    async fn send(self, request: Request<BodyWrapper<Bytes>>) -> Result<Response<Bytes>> {
        let (mut head, body) = request.into_parts();
        let url = Url::parse(&head.uri.to_string())?;
        ensure!(url.scheme() == "https", "the authority names {url}, which is not an https URL");
        let server = Origin {
            host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
            port: url.port_or_known_default().unwrap_or_default(),
            tls: Some(self.authorities),
        };
        let host = &url[Position::BeforeHost..Position::AfterPort];
        head.uri = url[Position::BeforePath..Position::AfterQuery].parse()?;
        head.headers.insert(HOST, host.parse()?);
        head.headers.insert(USER_AGENT, HeaderValue::from_static(AGENT));
        let request = Request::from_parts(head, body.collect().await?.to_bytes());

        let response = timeout(TIMEOUT, server.exchange(&server.host, request, MAX_BODY)).await;
        let response = response.unwrap_or_else(|elapsed| Err(elapsed.into()));
        let response = response.with_context(|| {
            format!("cannot talk to {host} (check `directory`, `ca_file` and the firewall)")
        })?;
        let status = response.status();
        if matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
            *self.retry_after.lock() = retry_after(response.headers(), SystemTime::now());
        }
        // Any other refusal has its reason in JSON, which the caller reads.
        if !status.is_success() && !response.body().trim_ascii_start().starts_with(b"{") {
            bail!("{url} answered {status}");
        }
        Ok(response)
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let sending = self.clone().send(request);
        Box::pin(async {
            let response = sending.await.map_err(|why| instant_acme::Error::Other(why.into()))?;
            let (parts, body) = response.into_parts();
            Ok(BytesResponse { parts, body: Box::new(body) })
        })
    }
}

/// Seconds, or a date (RFC 9110 §10.2.3).
fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let seconds = text.parse().ok().map(Duration::from_secs);
    seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(now).ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = SystemTime::UNIX_EPOCH + Duration::from_secs(60);
        for (text, seconds) in [
            ("3600", Some(3600)),
            ("Thu, 01 Jan 1970 00:03:00 GMT", Some(120)),
            ("Thu, 01 Jan 1970 00:00:30 GMT", None),
            ("soon", None),
        ] {
            let headers = [(RETRY_AFTER, text.parse().unwrap())].into_iter().collect();
            assert_eq!(retry_after(&headers, now), seconds.map(Duration::from_secs), "{text}");
        }
    }
}
