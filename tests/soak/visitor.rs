//! One visit, made as a patient browser would make it, with every byte checked.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{COOKIE, ETAG, HOST, LOCATION, RANGE, SET_COOKIE};
use http::{Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::origin::VISITOR;
use crate::pages::{Page, Url};
use crate::results::{BROKEN_OFF, Outcome, VisitKind};
use crate::world::World;

/// How long a server has to accept, and then to send the whole response.
const CONNECT_TIME: Duration = Duration::from_secs(1);
const RESPONSE_TIME: Duration = Duration::from_secs(6);
const PART: Range<usize> = 50_000..90_000;

pub(crate) struct Visit {
    pub(crate) url: Url,
    /// Unique to this visit.
    pub(crate) number: usize,
    pub(crate) wants_a_part: bool,
}

impl Visit {
    /// Tries the next address after a refused or broken connection, or a time-out, but not after an
    /// error page.
    pub(crate) async fn make(&self, world: &World) -> Outcome {
        let addresses = world.resolver.resolve(world, self.url.0.name(), self.number).await;
        let mut failure = "no name server answered".into();
        for (tried, address) in addresses.into_iter().enumerate() {
            match self.make_at(world, address).await {
                Ok(None) => {
                    return if tried == 0 { Outcome::Served } else { Outcome::ServedElsewhere };
                }
                Ok(Some(_))
                    if VisitKind::of(self.url.1) == VisitKind::Shareable
                        && world.origin.is_partitioned()
                        && world.versions.may_lack(self.url, address) =>
                {
                    return Outcome::CutOff;
                }
                Ok(Some(refusal)) => return Outcome::Failed(refusal),
                Err(error) => failure = format!("{error:#}"),
            }
        }
        Outcome::Failed(failure)
    }

    /// Returns a description of the error page if one came, and otherwise `None`.
    pub(crate) async fn make_at(&self, world: &World, mut at: Ipv4Addr) -> Result<Option<String>> {
        let mut oldest = world.versions.oldest_allowed(self.url, at);
        let mut response = self.fetch(world, at, self.url.0.name()).await?;
        if response.status() == StatusCode::TEMPORARY_REDIRECT {
            world.results.lock().note_event("visitor handed over");
            let location: Uri = response.headers()[LOCATION].to_str()?.parse()?;
            let host = location.host().unwrap();
            let target = world.resolver.resolve(world, host, self.number).await;
            at = *target.first().context("no name server answered")?;
            oldest = world.versions.oldest_allowed(self.url, at);
            response = self.fetch(world, at, host).await?;
        }
        let cache_status = response.headers().get("cache-status");
        if response.status().is_server_error() {
            return Ok(Some(format!("{}, {cache_status:?}", response.status())));
        }
        match self.verify(&response, oldest) {
            Ok(version) => world.versions.note_served(self.url, at, version),
            Err(wrong) => world
                .results
                .lock()
                .note_wrong_answer(format!("{} at {at}: {wrong}, {cache_status:?}", self.url)),
        }
        Ok(None)
    }

    fn name(&self) -> String {
        format!("session={}", self.number)
    }

    async fn fetch(&self, world: &World, address: Ipv4Addr, host: &str) -> Result<Response<Bytes>> {
        let mut request = Request::get(self.url.1.path()).header(HOST, host);
        request = match self.url.1 {
            Page::Account => request.header(COOKIE, self.name()),
            Page::Welcome => request.header(VISITOR, self.name()),
            _ if self.wants_a_part => {
                request.header(RANGE, format!("bytes={}-{}", PART.start, PART.end - 1))
            }
            _ => request,
        };
        let stream = timeout(CONNECT_TIME, TcpStream::connect((address, 80))).await??;
        let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
        let exchange = async move {
            let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
            let (head, body) = response.into_parts();
            let body =
                body.collect().await.inspect_err(|_| world.results.lock().note_event(BROKEN_OFF));
            Ok(Response::from_parts(head, body?.to_bytes()))
        };
        timeout(RESPONSE_TIME, async { tokio::join!(exchange, connection).0 }).await?
    }

    /// Returns the version of a complete response, or what is wrong with it.
    fn verify(&self, response: &Response<Bytes>, oldest: u64) -> Result<u64, String> {
        let field = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
        let version = field(ETAG).and_then(|tag| tag.trim_matches('"').parse().ok());
        let version = version.ok_or_else(|| format!("{} with no version", response.status()))?;
        let visitor = matches!(self.url.1, Page::Account | Page::Welcome).then(|| self.name());
        let whole = self.url.body(version, visitor.as_deref());
        let expected = match response.status() {
            StatusCode::OK => &whole,
            StatusCode::PARTIAL_CONTENT if self.wants_a_part => &whole[PART],
            status => return Err(format!("status {status}")),
        };
        let body = response.body();
        if body != expected {
            let label = String::from_utf8_lossy(body.split(|&byte| byte == b'\n').next().unwrap());
            Err(format!("{visitor:?} got {} wrong bytes, beginning {label:.80?}", body.len()))
        } else if field(SET_COOKIE).is_some_and(|cookie| cookie != self.name()) {
            Err("another visitor's cookie".into())
        } else if version < oldest {
            Err(format!("version {version}, after the purge for version {oldest}"))
        } else {
            Ok(version)
        }
    }
}
