//! The web server behind both mirrored sites, which counts how many requests it has at once.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io, thread};

use bytes::Bytes;
use futures_util::stream;
use http::header::{CACHE_CONTROL, CONTENT_LENGTH, COOKIE, ETAG, HOST, IF_NONE_MATCH, SET_COOKIE};
use http::response::Builder;
use http::{Request, Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::common::namespaces::Host;
use crate::pages::{Page, Site, Url};

/// Where visitors say who they are, if they have no cookie.
pub(crate) const VISITOR: &str = "x-visitor";

pub(crate) struct Origin {
    host: Arc<Host>,
    state: Arc<Mutex<State>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Health {
    #[default]
    Healthy,
    HangingUp,
    Failing,
    Frozen,
}

#[derive(Default)]
struct State {
    health: Health,
    versions: BTreeMap<Url, u64>,
    /// How many faults now keep some node from the others.
    partitions: usize,
    loads: [Load; 2],
}

#[derive(Default)]
struct Load {
    in_flight: usize,
    /// While the pool was connected, and while it was not.
    requests: [u64; 2],
    peaks: [usize; 2],
}

/// Counts a request from its arrival to the head of its response.
struct InFlight<'a>(&'a Mutex<State>, Site);

impl Origin {
    pub(crate) fn start(host: Host) -> Self {
        let origin = Self { host: Arc::new(host), state: Arc::default() };
        let listener = origin.host.block_on(async { std::net::TcpListener::bind("0.0.0.0:80") });
        let (listener, state) = (listener.unwrap(), origin.state.clone());
        // The socket keeps the namespace that it was made in. The thread ends with the test.
        thread::spawn(move || serve(listener, state));
        origin
    }

    pub(crate) fn address(&self) -> Ipv4Addr {
        self.host.address
    }

    pub(crate) fn set(&self, health: Health) {
        self.state.lock().health = health;
    }

    /// Changes a page, and returns its new version.
    pub(crate) fn edit(&self, url: Url) -> u64 {
        *self.state.lock().versions.entry(url).and_modify(|version| *version += 1).or_insert(1)
    }

    /// Runs `fault`, and counts the requests meanwhile apart: a partitioned pool may exceed the
    /// origin's limit.
    pub(crate) fn during_partition(&self, fault: impl FnOnce()) {
        self.state.lock().partitions += 1;
        fault();
        self.state.lock().partitions -= 1;
    }

    pub(crate) fn is_partitioned(&self) -> bool {
        self.state.lock().partitions > 0
    }

    /// Each peak must equal its limit. A limit that was never reached would prove nothing.
    pub(crate) fn violations(&self) -> Vec<String> {
        let violations = Site::MIRRORED.into_iter().filter_map(|site| {
            let [connected, partitioned] = self.state.lock().loads[site as usize].peaks;
            // A shield keeps the limit alone, so it must keep it during a partition too.
            let peak = if site == Site::Shielded { connected.max(partitioned) } else { connected };
            let limit = site.origin_limit();
            (peak != limit).then(|| format!("{}: {peak} at the origin, of {limit}", site.name()))
        });
        violations.collect()
    }
}

#[tokio::main(flavor = "current_thread")]
async fn serve(listener: std::net::TcpListener, state: Arc<Mutex<State>>) {
    listener.set_nonblocking(true).unwrap();
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((stream, _)) = listener.accept().await {
        stream.set_nodelay(true).unwrap();
        let state = state.clone();
        let service = service_fn(move |request| answer(state.clone(), request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(
    state: Arc<Mutex<State>>,
    request: Request<Incoming>,
) -> io::Result<Response<BoxBody<Bytes, Infallible>>> {
    let host = field(&request, HOST.as_str());
    let site = Site::MIRRORED.into_iter().find(|site| host == Some(site.name())).unwrap();
    let _counted = InFlight::begin(&state, site, &request);
    let page = Page::at(request.uri().path());
    let version = page.and_then(|page| state.lock().versions.get(&Url(site, page)).copied());
    sleep(Duration::from_millis(if page == Some(Page::Account) { 400 } else { 20 })).await;
    while state.lock().health == Health::Frozen {
        sleep(Duration::from_millis(50)).await;
    }

    let health = state.lock().health;
    let (head, body) = match (health, page) {
        (Health::HangingUp, _) => return Err(io::ErrorKind::ConnectionAborted.into()),
        (Health::Failing, _) => (Response::builder().status(500), Vec::new()),
        (_, Some(page)) => page_for(&request, Url(site, page), version.unwrap_or(0)),
        _ if request.uri().path() == "/sitemap.xml" => (Response::builder(), site.sitemap().into()),
        _ => (Response::builder().status(404), Vec::new()),
    };
    let pieces = body.chunks(4096).map(|piece| Ok(Frame::data(Bytes::copy_from_slice(piece))));
    Ok(head.body(StreamBody::new(stream::iter(Vec::from_iter(pieces))).boxed()).unwrap())
}

fn page_for(request: &Request<Incoming>, url: Url, version: u64) -> (Builder, Vec<u8>) {
    let (tag, field) = (format!("\"{version}\""), |name| field(request, name));
    let head = Response::builder().header(CACHE_CONTROL, url.1.cache_control()).header(ETAG, &tag);
    match url.1 {
        Page::Account => (head, url.body(version, field(COOKIE.as_str()))),
        Page::Welcome => {
            (head.header(SET_COOKIE, field(VISITOR).unwrap()), url.body(version, field(VISITOR)))
        }
        _ if field(IF_NONE_MATCH.as_str()) == Some(&tag) => {
            (head.status(StatusCode::NOT_MODIFIED), Vec::new())
        }
        page if page.is_chunked() => (head, url.body(version, None)),
        page => (head.header(CONTENT_LENGTH, page.length()), url.body(version, None)),
    }
}

fn field<'a>(request: &'a Request<Incoming>, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap())
}

impl<'a> InFlight<'a> {
    fn begin(state: &'a Mutex<State>, site: Site, request: &Request<Incoming>) -> Self {
        let State { loads, partitions, .. } = &mut *state.lock();
        let Load { requests, in_flight, peaks } = &mut loads[site as usize];
        let is_partitioned = usize::from(*partitions > 0);
        *in_flight += 1;
        requests[is_partitioned] += 1;
        if is_partitioned == 0 && *in_flight > site.origin_limit() {
            println!(
                "          over the origin's limit: {} {:?}",
                request.uri(),
                request.headers()
            );
        }
        peaks[is_partitioned] = peaks[is_partitioned].max(*in_flight);
        Self(state, site)
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.lock().loads[self.1 as usize].in_flight -= 1;
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Origin | Limit | Pool | Requests | Most at once |")?;
        for (site, load) in Site::MIRRORED.into_iter().zip(&self.state.lock().loads) {
            for (index, pool) in ["connected", "not connected"].into_iter().enumerate() {
                let (name, limit) = (site.name(), site.origin_limit());
                let (requests, peak) = (load.requests[index], load.peaks[index]);
                writeln!(f, "| {name} | {limit} | {pool} | {requests} | {peak} |")?;
            }
        }
        Ok(())
    }
}
