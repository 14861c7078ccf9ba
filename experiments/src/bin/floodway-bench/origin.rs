//! The web server behind every cache, and the objects that it has.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result};
use bytes::Bytes;
use http::Response;
use http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_TYPE, ETAG, LAST_MODIFIED, SERVER, VARY,
};
use http::response::Builder;
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::page::Page;

/// A request for this is never answered.
pub(crate) const HANGING_PATH: &str = "/hang";
const CACHEABLE: &str = "public, max-age=86400";
const VALID: &str = "the fields are valid";
pub(crate) const LARGEST: usize = 2_000_000;
/// Bodies start at this many different offsets in the noise, so that one cannot pass for its
/// neighbour.
const OFFSETS: usize = 65_521;
static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = vec![0; LARGEST + OFFSETS];
    rand::fill(&mut noise[..]);
    noise.into()
});

/// An object's path describes it fully, so the origin needs no list of objects.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Object {
    pub(crate) is_cacheable: bool,
    pub(crate) bytes: usize,
    pub(crate) number: u64,
}

impl Object {
    pub(crate) fn cacheable(bytes: usize, number: u64) -> Self {
        Self { is_cacheable: true, bytes, number }
    }

    pub(crate) fn path(self) -> String {
        let folder = if self.is_cacheable { "public" } else { "private" };
        format!("/{folder}/{}/{:016}", self.bytes, self.number)
    }

    pub(crate) fn body(self) -> Bytes {
        let start = (self.number % OFFSETS as u64) as usize;
        NOISE.slice(start..start + self.bytes)
    }

    fn at(path: &str) -> Option<Self> {
        let mut parts = path.split('/').skip(1);
        let is_cacheable = parts.next()? == "public";
        let bytes = parts.next()?.parse().ok().filter(|&bytes| bytes <= LARGEST)?;
        Some(Self { is_cacheable, bytes, number: parts.next()?.parse().ok()? })
    }

    fn response(self) -> Response<Full<Bytes>> {
        let life = if self.is_cacheable { CACHEABLE } else { "private, no-store" };
        let tag = format!("\"{:08x}-{:x}\"", self.number, self.bytes);
        head("application/octet-stream", &tag, life).body(self.body().into()).expect(VALID)
    }
}

/// hyper adds `Date` and `Content-Length`.
fn head(media_type: &str, tag: &str, life: &str) -> Builder {
    Response::builder()
        .header(SERVER, "origin")
        .header(CONTENT_TYPE, media_type)
        .header(LAST_MODIFIED, "Thu, 01 Jan 2026 00:00:00 GMT")
        .header(ETAG, tag)
        .header(CACHE_CONTROL, life)
}

/// Every visitor of the real page takes gzip.
fn part_of_real_page(path: &str) -> Option<Response<Full<Bytes>>> {
    let file = Page::Real.files().ok()?.iter().find(|file| file.path == path)?;
    let head = head(file.media_type, &format!("\"{:x}\"", file.plain.len()), CACHEABLE);
    let head = head.header(CONTENT_ENCODING, "gzip").header(VARY, "Accept-Encoding");
    Some(head.body(file.gzip.clone()?.into()).expect(VALID))
}

/// Serves until it is dropped.
pub(crate) struct Origin {
    pub(crate) address: SocketAddr,
    asked: Arc<AtomicU64>,
    _serving: JoinSet<()>,
}

impl Origin {
    pub(crate) async fn start() -> Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await;
        let listener = listener.context("cannot open a port on 127.0.0.1 for the origin")?;
        let (address, asked) = (listener.local_addr()?, Arc::new(AtomicU64::new(0)));
        let count = Arc::clone(&asked);
        let service = service_fn(move |request| {
            let path = request.uri().path();
            let response =
                Object::at(path).map(Object::response).or_else(|| part_of_real_page(path));
            count.fetch_add(response.is_some().into(), Relaxed);
            let hangs = path == HANGING_PATH;
            async move {
                if hangs {
                    std::future::pending::<()>().await;
                }
                // Any other path is a monitor's probe.
                Ok::<_, Infallible>(response.unwrap_or_default())
            }
        });
        let mut serving = JoinSet::new();
        serving.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let stream = TokioIo::new(stream);
                tokio::spawn(http1::Builder::new().serve_connection(stream, service.clone()));
            }
        });
        Ok(Self { address, asked, _serving: serving })
    }

    /// How many requests for objects have come so far.
    pub(crate) fn asked(&self) -> u64 {
        self.asked.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_leads_back_to_its_object_and_a_probe_to_none() {
        let private = Object { is_cacheable: false, bytes: 1000, number: 1 << 50 };
        for object in [Object::cacheable(LARGEST, 7), private] {
            assert_eq!(Object::at(&object.path()), Some(object));
        }
        assert_eq!(["/", "/public/2000001/0"].map(Object::at), [None; 2]);
    }
}
