//! One attempt to post a notice.

use std::fmt;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use floodway_http::client::origin::Origin;
use floodway_http::tls::Authorities;
use http::header::{CONTENT_TYPE, HOST, RETRY_AFTER, USER_AGENT};
use http::{Request, Response, StatusCode};
use tokio::time::timeout;
use url::{Position, Url};

use super::notice::Notice;
use super::redact::{one_line, without_token};
use crate::config::{Webhook, WebhookFormat};
use crate::probe::AGENT;

const TIMEOUT: Duration = Duration::from_secs(10);

/// In bytes, and enough for any error page.
const LONGEST_BODY: usize = 1 << 20;
/// In characters.
const SHOWN: usize = 300;

/// How much of the response to wait for.
#[derive(Clone, Copy)]
pub(crate) enum Reading {
    Status,
    Whole,
}

/// What the service said. It holds nothing of the webhook's token.
pub(crate) struct Answer {
    pub(crate) status: StatusCode,
    pub(crate) retry_after: Option<Duration>,
    excerpt: String,
}

pub(crate) async fn post(webhook: &Webhook, notice: &Notice, reading: Reading) -> Result<Answer> {
    let url = &webhook.url;
    let server = Origin {
        host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).into(),
        port: url.port_or_known_default().unwrap_or_default(),
        tls: (url.scheme() == "https").then(Authorities::default),
    };
    let request = request(webhook, notice)?;
    let answer = async {
        Ok(match reading {
            Reading::Status => {
                let status = server.call(&server.host, request).await?;
                Answer { status, retry_after: None, excerpt: String::new() }
            }
            Reading::Whole => {
                Answer::of(&server.exchange(&server.host, request, LONGEST_BODY).await?, url)
            }
        })
    };
    timeout(TIMEOUT, answer).await.map_err(|_| anyhow!("no whole answer came in {TIMEOUT:?}"))?
}

/// All of the URL that may be shown, since the rest is its password.
pub(crate) fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

fn request(Webhook { url, format }: &Webhook, notice: &Notice) -> http::Result<Request<Bytes>> {
    let mut url = url.clone();
    // Without it, Discord reports success even for a message that it then fails to save.
    if *format == WebhookFormat::Discord && url.query_pairs().all(|(name, _)| name != "wait") {
        url.query_pairs_mut().append_pair("wait", "true");
    }
    let request = Request::post(&url[Position::BeforePath..Position::AfterQuery])
        .header(HOST, authority(&url))
        .header(USER_AGENT, AGENT);
    let content_type = match format {
        WebhookFormat::Ntfy => "text/plain; charset=utf-8",
        _ => "application/json",
    };
    request.header(CONTENT_TYPE, content_type).body(notice.body(*format).into())
}

impl Answer {
    fn of(response: &Response<Bytes>, url: &Url) -> Self {
        let retry_after = response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok());
        // Cut only after the token is hidden, or its start could be left.
        let body = without_token(&String::from_utf8_lossy(response.body()), url);
        Self {
            status: response.status(),
            retry_after: retry_after.and_then(|value| delay(value, SystemTime::now())),
            excerpt: one_line(&body, SHOWN),
        }
    }

    /// Whether the service may accept the same notice later.
    pub(crate) fn is_retryable(&self) -> bool {
        matches!(self.status.as_u16(), 408 | 429 | 500..)
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.excerpt.as_str() {
            "" => write!(f, "{}", self.status),
            excerpt => write!(f, "{} ({excerpt})", self.status),
        }
    }
}

/// `Retry-After` is seconds or a date (RFC 9110 section 10.2.3). A fraction is taken too.
fn delay(value: &str, now: SystemTime) -> Option<Duration> {
    match value.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(now).ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Thu, 11 Mar 2027 05:46:18 GMT").unwrap();
        for (value, millis) in [
            ("65", Some(65_000)),
            ("0.25", Some(250)),
            ("Thu, 11 Mar 2027 05:47:00 GMT", Some(42_000)),
            ("Thu, 11 Mar 2027 05:00:00 GMT", None),
            ("-1", None),
            ("NaN", None),
            ("soon", None),
        ] {
            assert_eq!(delay(value, now).map(|delay| delay.as_millis()), millis, "{value}");
        }
    }

    #[test]
    fn only_discords_url_is_changed_and_only_to_wait_for_the_outcome() {
        for (format, given, sent) in [
            (WebhookFormat::Discord, "/a", "/a?wait=true"),
            (WebhookFormat::Discord, "/a?thread_id=7", "/a?thread_id=7&wait=true"),
            (WebhookFormat::Discord, "/a?wait=false", "/a?wait=false"),
            (WebhookFormat::Teams, "/a?sp=%2Ftriggers&sig=b-_", "/a?sp=%2Ftriggers&sig=b-_"),
        ] {
            let url = format!("https://chat.test{given}").parse().unwrap();
            assert_eq!(request(&Webhook { url, format }, &Notice::test()).unwrap().uri(), sent);
        }
    }
}
