//! Answers a plain hit without hyper, in the bytes that hyper would send.
//!
//! Such a request is a bodiless GET or HEAD in HTTP/1.1, with no range or condition, for a fresh copy
//! in memory. Nothing is refused here, and nothing is counted until the request is known to be one.

use std::io::{self, Cursor};
use std::mem::MaybeUninit;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use floodway_http::body::Body;
use floodway_http::net::Stream;
use floodway_http::policy::fields::CACHE_STATUS;
use floodway_http::policy::url::Scheme;
use http::header::{
    AGE, CONNECTION, CONTENT_LENGTH, DATE, EXPECT, TRAILER, TRANSFER_ENCODING, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use httparse::Status::{self, Complete, Partial};
use tokio::io::AsyncWriteExt;
use tokio::task::yield_now;

use super::framing::MAX_FIELDS;
use crate::message::{CacheStatus, Caller, RequestContext};
use crate::pipeline::PlainHit;
use crate::server::exchange::{Connection, Exchange};
use crate::server::socket::Socket;

/// A longer head is left to hyper, and so are all of its limits.
const MAX_HEAD: usize = 16 << 10;
/// A body up to this size is copied behind its head, which costs less than a write of two pieces.
const MAX_COPIED: usize = 4 << 10;
/// Room for a usual head.
const HEAD_SIZE: usize = 512;

/// A response that is ready to be written.
struct Answer {
    head: Vec<u8>,
    body: Body,
    exchange: Exchange,
}

/// Returns when the next request is not a plain hit, or the visitor has closed.
pub(super) async fn serve(
    socket: &mut Socket<impl Stream>,
    connection: &Arc<Connection>,
    address: IpAddr,
    scheme: Scheme,
) -> io::Result<()> {
    loop {
        let (length, head) = match parse(&socket.framing.buffer) {
            Some(Complete(parsed)) => parsed,
            Some(Partial) if socket.read_more().await? => continue,
            _ => return Ok(()),
        };
        let Some(Answer { head, body, mut exchange }) = answer(connection, head, address, scheme)
        else {
            return Ok(());
        };
        socket.framing.buffer.advance(length);
        // For the same reason as in `YieldBeforeWrite`.
        yield_now().await;
        match body {
            Body::Memfd(memfd, bytes) => {
                socket.write_file(&head, &memfd, bytes, |sent| exchange.note_sent(sent)).await?;
            }
            Body::Whole(bytes) if bytes.is_empty() => socket.write_all(&head).await?,
            Body::Whole(bytes) => socket.write_all_buf(&mut Cursor::new(head).chain(bytes)).await?,
            _ => return Err(io::ErrorKind::Unsupported.into()),
        }
        socket.flush().await?;
    }
}

/// Returns a head and its length, or `None` if the head rules a plain hit out.
fn parse(buffer: &[u8]) -> Option<Status<(usize, Parts)>> {
    if buffer.is_empty() {
        return Some(Partial);
    }
    let (mut parsed, mut fields) =
        (httparse::Request::new(&mut []), [MaybeUninit::uninit(); MAX_FIELDS]);
    let length = match parsed.parse_with_uninit_headers(buffer, &mut fields).ok()? {
        Complete(length @ ..MAX_HEAD) if parsed.version == Some(1) => length,
        Partial if buffer.len() < MAX_HEAD => return Some(Partial),
        _ => return None,
    };
    let (mut head, ()) = Request::new(()).into_parts();
    head.method =
        [Method::GET, Method::HEAD].into_iter().find(|it| parsed.method == Some(it.as_str()))?;
    // One allocation holds the target and all the values.
    let copy = Bytes::copy_from_slice(&buffer[..length]);
    let shared = |part: &[u8]| {
        let start = part.as_ptr().addr().checked_sub(buffer.as_ptr().addr())?;
        Some(copy.slice(start..start + part.len()))
    };
    head.uri = Uri::from_maybe_shared(shared(parsed.path?.as_bytes())?).ok()?;
    head.headers = HeaderMap::with_capacity(parsed.headers.len());
    for field in &*parsed.headers {
        match HeaderName::from_bytes(field.name.as_bytes()).ok()? {
            CONNECTION if field.value.eq_ignore_ascii_case(b"keep-alive") => {}
            CONNECTION | CONTENT_LENGTH | TRANSFER_ENCODING | EXPECT | UPGRADE => return None,
            name => {
                _ = head
                    .headers
                    .append(name, HeaderValue::from_maybe_shared(shared(field.value)?).ok()?)
            }
        }
    }
    Some(Complete((length, head)))
}

fn answer(
    connection: &Arc<Connection>,
    head: Parts,
    address: IpAddr,
    scheme: Scheme,
) -> Option<Answer> {
    let Connection { server, activity, drain, .. } = &**connection;
    (!drain.has_begun() && !activity.is_closing.load(Relaxed)).then_some(())?;
    let mut entry = server.access_log.begin(&head, address);
    let mut request =
        RequestContext::new(&server.sites.hosts(), head, scheme, Caller::Visitor(address));
    let request = request.as_mut().ok()?;
    let hit = server.pipeline.find_plain_hit(request)?;
    let mut head = encode(&hit, connection)?;
    let (exchange, body) = connection.begin_hit(request, &hit, Version::HTTP_11, &mut entry)?;
    let body = match body {
        Body::Whole(bytes) if bytes.len() <= MAX_COPIED => {
            head.extend_from_slice(&bytes);
            Body::empty()
        }
        large => large,
    };
    Some(Answer { head, body, exchange })
}

/// Returns `None` where hyper would add, move or merge a field.
fn encode(hit: &PlainHit, connection: &Connection) -> Option<Vec<u8>> {
    let mut head =
        Vec::with_capacity(HEAD_SIZE + if hit.length <= MAX_COPIED { hit.length } else { 0 });
    head.extend_from_slice(b"HTTP/1.1 200 OK\r\n");
    let mut line = |name: &HeaderName, value: &[u8]| {
        for piece in [name.as_str().as_bytes(), b": ", value, b"\r\n"] {
            head.extend_from_slice(piece);
        }
    };
    let (mut has_length, mut has_date) = (false, false);
    for (name, value) in hit.headers() {
        match *name {
            CONTENT_LENGTH => has_length = true,
            DATE => has_date = true,
            AGE | CONNECTION | TRAILER | TRANSFER_ENCODING => return None,
            _ if name == CACHE_STATUS => return None,
            _ => {}
        }
        line(name, value.as_bytes());
    }
    (has_date && hit.length > 0).then_some(())?;
    if !has_length {
        line(&CONTENT_LENGTH, itoa::Buffer::new().format(hit.length).as_bytes());
    }
    line(&AGE, itoa::Buffer::new().format(hit.age).as_bytes());
    head.extend_from_slice(b"cache-status: ");
    CacheStatus::Hit.write(&connection.server.node, Some(hit.ttl), &mut head);
    head.extend_from_slice(b"\r\n\r\n");
    Some(head)
}
