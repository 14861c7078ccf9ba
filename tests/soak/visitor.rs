//! One visit, made as a patient browser would make it, with every byte checked.

use std::net::Ipv4Addr;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_RANGE, COOKIE, ETAG, LOCATION, RANGE, SET_COOKIE};
use http::{Request, Response, StatusCode, Uri, Version};
use http_body_util::Empty;
use tokio::time::sleep;

use crate::client::Client;
use crate::origin::VISITOR;
use crate::pages::{Page, Url};
use crate::results::{Event, Outcome};
use crate::world::World;

const POOL_COOKIES: [&str; 2] = ["floodway=", "__Host-floodway="];

pub(crate) struct Visit {
    pub(crate) url: Url,
    pub(crate) range: Option<Range<usize>>,
    /// Only a request that accepts HTML may be sent to the waiting room.
    pub(crate) accepts_html: bool,
    /// The pool's cookie.
    pub(crate) ticket: Option<String>,
    /// Unique to this visit.
    number: usize,
}

/// An error page, or the waiting page.
#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) at: Ipv4Addr,
    pub(crate) status: StatusCode,
    pub(crate) cache_status: String,
    pub(crate) ticket: Option<String>,
}

impl Refusal {
    pub(crate) fn is_waiting_page(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE && self.cache_status.contains("waiting-room")
    }
}

impl Visit {
    pub(crate) fn new(url: Url) -> Self {
        static VISITS: AtomicUsize = AtomicUsize::new(0);
        let accepts_html = matches!(url.1, Page::Front | Page::News(_) | Page::Article(_));
        Self { url, range: None, accepts_html, ticket: None, number: VISITS.fetch_add(1, Relaxed) }
    }

    /// A visitor who finds every node dead comes again when they are back, and must be served then.
    pub(crate) async fn make(&self, client: &Client<'_>) -> Outcome {
        let (world, began) = (client.world, Instant::now());
        let outcome = self.try_each_address(client).await;
        let needed_a_node = match outcome {
            Outcome::Served { .. } => false,
            Outcome::Refused(_) => matches!(self.url.1, Page::Stored(_)),
            Outcome::Unanswered(_) => true,
        };
        if !needed_a_node || !world.nodes.all_down.has_held_since(began) {
            return outcome;
        }
        world.note(Event::CameAgain);
        while world.nodes.all_down.has_held_since(Instant::now()) {
            sleep(Duration::from_millis(50)).await;
        }
        self.try_each_address(client).await
    }

    /// Tries the next address after a refused or broken connection, or a time-out, but not after an
    /// error page.
    async fn try_each_address(&self, client: &Client<'_>) -> Outcome {
        let (world, mut errors) = (client.world, Vec::new());
        for address in world.resolver.resolve(world, self.url.0.name(), self.number / 2).await {
            match self.make_at(client, address).await {
                Ok(None) => return Outcome::Served { errors },
                Ok(Some(refusal)) => return Outcome::Refused(refusal),
                Err(error) => errors.push(format!("{address}: {error:#}")),
            }
        }
        Outcome::Unanswered(errors)
    }

    pub(crate) async fn make_at(
        &self,
        client: &Client<'_>,
        mut at: Ipv4Addr,
    ) -> Result<Option<Refusal>> {
        let world = client.world;
        let mut oldest = world.versions.oldest_allowed(self.url, at);
        let mut response = client.fetch(at, self.request(self.url.to_string().parse()?)).await?;
        if response.status() == StatusCode::TEMPORARY_REDIRECT {
            world.note(Event::HandedOver);
            let location: Uri = response.headers()[LOCATION].to_str()?.parse()?;
            let target = world.resolver.resolve(world, location.host().unwrap(), self.number).await;
            at = *target.first().context("no name server answered")?;
            oldest = world.versions.oldest_allowed(self.url, at);
            response = client.fetch(at, self.request(location)).await?;
        }
        let cache_status = field(&response, "cache-status").unwrap_or_default().to_owned();
        if response.status().is_server_error() {
            let ticket = cookies(&response).find(|it| is_the_pools(it)).map(String::from);
            return Ok(Some(Refusal { at, status: response.status(), cache_status, ticket }));
        }
        match self.verify(&response, oldest) {
            Ok(version) => self.note_served(world, &response, at, version),
            Err(wrong) => {
                world.note_wrong(format!("{} at {at}: {wrong}, {cache_status}", self.url))
            }
        }
        Ok(None)
    }

    fn name(&self) -> String {
        format!("session={}", self.number)
    }

    fn request(&self, url: Uri) -> Request<Empty<Bytes>> {
        let mut request = Request::get(url);
        if self.url.0.has_tls() && self.number.is_multiple_of(2) {
            request = request.version(Version::HTTP_2);
        }
        let session = (self.url.1 == Page::Account).then(|| self.name());
        let cookies = Vec::from_iter(session.into_iter().chain(self.ticket.clone()));
        let fields = [
            (COOKIE.as_str(), (!cookies.is_empty()).then(|| cookies.join("; "))),
            (VISITOR, (self.url.1 == Page::Welcome).then(|| self.name())),
            (ACCEPT.as_str(), self.accepts_html.then(|| "text/html,*/*;q=0.8".into())),
            (
                RANGE.as_str(),
                self.range.as_ref().map(|it| format!("bytes={}-{}", it.start, it.end - 1)),
            ),
        ];
        for (name, value) in fields.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            request = request.header(name, value);
        }
        request.body(Empty::new()).unwrap()
    }

    /// Returns the version of a complete response, or what is wrong with it.
    fn verify(&self, response: &Response<Bytes>, oldest: u64) -> Result<u64, String> {
        let version = match self.url.1 {
            Page::Stored(_) => Some(0),
            _ => field(response, ETAG.as_str()).and_then(|tag| tag.trim_matches('"').parse().ok()),
        };
        let version = version.ok_or_else(|| format!("{} with no version", response.status()))?;
        let visitor = matches!(self.url.1, Page::Account | Page::Welcome).then(|| self.name());
        let whole = self.url.body(version, visitor.as_deref());
        let (expected, content_range) = match (response.status(), self.range.clone()) {
            (StatusCode::OK, _) => (&whole[..], None),
            (StatusCode::PARTIAL_CONTENT, Some(Range { start, end })) => {
                (&whole[start..end], Some(format!("bytes {start}-{}/{}", end - 1, whole.len())))
            }
            (status, _) => return Err(format!("status {status}")),
        };
        let body = response.body();
        if body != expected {
            let label = String::from_utf8_lossy(body.split(|&byte| byte == b'\n').next().unwrap());
            Err(format!("{visitor:?} got {} wrong bytes, beginning {label:.80?}", body.len()))
        } else if field(response, CONTENT_RANGE.as_str()) != content_range.as_deref() {
            Err(format!("another Content-Range than {content_range:?}"))
        } else if cookies(response).any(|it| it != self.name() && !is_the_pools(it)) {
            Err("another visitor's cookie".into())
        } else if version < oldest {
            Err(format!("version {version}, after the purge for version {oldest}"))
        } else {
            Ok(version)
        }
    }

    fn note_served(&self, world: &World, response: &Response<Bytes>, at: Ipv4Addr, version: u64) {
        world.versions.note_served(self.url, at, version);
        world.note(match (response.version(), self.url.0.has_tls()) {
            (Version::HTTP_2, _) => Event::OverHttp2,
            (_, true) => Event::OverHttps,
            (_, false) => Event::OverHttp,
        });
        if response.status() == StatusCode::PARTIAL_CONTENT {
            let is_stored = matches!(self.url.1, Page::Stored(_));
            world.note(if is_stored { Event::StoredRange } else { Event::Range });
        }
    }
}

fn field<'a>(response: &'a Response<Bytes>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// Each cookie that the response sets, as `name=value`.
fn cookies(response: &Response<Bytes>) -> impl Iterator<Item = &str> {
    let fields = response.headers().get_all(SET_COOKIE).iter();
    fields.map(|field| field.to_str().unwrap().split(';').next().unwrap())
}

fn is_the_pools(cookie: &str) -> bool {
    POOL_COOKIES.iter().any(|name| cookie.starts_with(name))
}
