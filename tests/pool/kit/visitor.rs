//! A visitor who sends exactly the request that a test spells out, on a connection of its own.
//!
//! A test can pause at each stage: [`Request`], [`SentRequest`], [`PartialResponse`] and
//! [`Response`].

use std::io::{self, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::SITE;
use super::message::{Body, Framing, Head};
use crate::common::wait::DEADLINE;

#[derive(Clone, Debug)]
pub(crate) struct Request {
    server: SocketAddr,
    method: String,
    target: String,
    host: String,
    fields: String,
    body: Vec<u8>,
}

impl Request {
    pub(crate) fn new(server: SocketAddr, method: &str, target: &str) -> Self {
        let (method, target, host) = (method.into(), target.into(), SITE.into());
        Self { server, method, target, host, fields: String::new(), body: Vec::new() }
    }

    pub(crate) fn host(self, host: &str) -> Self {
        Self { host: host.into(), ..self }
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.fields += &format!("{name}: {value}\r\n");
        self
    }

    pub(crate) fn body(self, body: impl Into<Vec<u8>>) -> Self {
        let body = body.into();
        let length = body.len().to_string();
        Self { body, ..self }.header("Content-Length", &length)
    }

    #[track_caller]
    pub(crate) fn fetch(&self) -> Response {
        self.try_fetch().expect("no whole response came")
    }

    pub(crate) fn try_fetch(&self) -> io::Result<Response> {
        self.try_send()?.try_head()?.try_finish()
    }

    /// Returns without waiting for the response.
    #[track_caller]
    pub(crate) fn send(&self) -> SentRequest {
        self.try_send().expect("the request could not be sent")
    }

    fn try_send(&self) -> io::Result<SentRequest> {
        let Self { server, method, target, host, fields, body } = self;
        let mut stream = TcpStream::connect_timeout(server, DEADLINE)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        let head = format!("{method} {target} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n");
        stream.write_all(&[head.as_bytes(), body].concat())?;
        Ok(SentRequest { wire: BufReader::new(stream), wants_body: method != "HEAD" })
    }
}

/// To make the visitor leave, drop this or the [`PartialResponse`].
pub(crate) struct SentRequest {
    wire: BufReader<TcpStream>,
    wants_body: bool,
}

impl SentRequest {
    /// Waits for the head alone.
    #[track_caller]
    pub(crate) fn head(self) -> PartialResponse {
        self.try_head().expect("no response head came")
    }

    #[track_caller]
    pub(crate) fn finish(self) -> Response {
        self.head().finish()
    }

    fn try_head(mut self) -> io::Result<PartialResponse> {
        let head = Head::read(&mut self.wire)?;
        let status = head.word(1).parse().map_err(io::Error::other)?;
        let framing = if self.wants_body && !matches!(status, 204 | 304) {
            head.framing().unwrap_or(Framing::UntilClose)
        } else {
            Framing::Length(0)
        };
        let so_far = Response { status, head, body: Vec::new() };
        Ok(PartialResponse { so_far, rest: Body { wire: self.wire, framing } })
    }
}

pub(crate) struct PartialResponse {
    pub(crate) so_far: Response,
    rest: Body<BufReader<TcpStream>>,
}

impl PartialResponse {
    /// Reads the next bytes, which must be `piece`.
    #[track_caller]
    pub(crate) fn expect(&mut self, piece: &str) {
        let mut next = vec![0; piece.len()];
        self.rest.read_exact(&mut next).expect("the piece did not come");
        assert_eq!(String::from_utf8_lossy(&next), piece);
        self.so_far.body.extend(next);
    }

    /// Reads `count` bytes and discards them.
    #[track_caller]
    pub(crate) fn skip(&mut self, count: usize) {
        let read = io::copy(&mut self.rest.by_ref().take(count as u64), &mut io::sink());
        assert_eq!(read.expect("the body broke off"), count as u64);
    }

    #[track_caller]
    pub(crate) fn finish(self) -> Response {
        self.try_finish().expect("the body did not come whole")
    }

    /// Fails if the body is cut short in a way that a browser would notice.
    pub(crate) fn try_finish(mut self) -> io::Result<Response> {
        self.rest.read_to_end(&mut self.so_far.body)?;
        Ok(self.so_far)
    }
}

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    pub(super) head: Head,
    pub(crate) body: Vec<u8>,
}

impl Response {
    /// A parameter of `Cache-Status`. One with no value, such as `hit`, is empty.
    pub(crate) fn cache(&self, parameter: &str) -> Option<&str> {
        let parameters = self.header("Cache-Status")?.split("; ").skip(1);
        let mut pairs = parameters.map(|text| text.split_once('=').unwrap_or((text, "")));
        pairs.find(|(name, _)| *name == parameter).map(|(_, value)| value)
    }

    /// The status, and the reason that `Cache-Status` gives for it, if any.
    pub(crate) fn status_and_detail(&self) -> (u16, &str) {
        (self.status, self.cache("detail").unwrap_or_default())
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.head.field(name)
    }

    pub(crate) fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.head.values(name)
    }

    /// Whether the two differ in nothing but the age of their copy.
    pub(crate) fn is_like(&self, other: &Self) -> bool {
        (self.status, &self.body) == (other.status, &other.body)
            && self.head.fields_without_age().eq(other.head.fields_without_age())
    }

    /// Returns the body. Panics unless the status is 200.
    #[track_caller]
    pub(crate) fn text(&self) -> &str {
        let text = str::from_utf8(&self.body).unwrap();
        assert_eq!(self.status, 200, "{:?} {text:.200}", self.head);
        text
    }
}
