//! Finds where each request begins and ends in the bytes that a visitor sends.
//!
//! hyper is given a head only once it is whole, and never a part of the next request with it. So a
//! head can be timed, and looked at before hyper has dropped any of its fields. If hyper frames a body
//! differently it only waits or refuses, since a hit is answered only where hyper has ended a request.

use std::mem::MaybeUninit;

use bytes::{Buf, BytesMut};
use floodway_http::policy::fields;
use httparse::Status::{Complete, Partial};
use httparse::{EMPTY_HEADER, Header, Request};

use crate::server::MAX_HEAD;

/// hyper's limit.
pub(super) const MAX_FIELDS: usize = 100;

pub(in crate::server) struct Framing {
    /// What has been read and not yet passed on. It is filled only while it is under [`MAX_HEAD`].
    pub buffer: BytesMut,
    /// How many of the next bytes may go to hyper. They need not have arrived yet.
    pub released: u64,
    /// What comes after those.
    next: Next,
    /// The last head had both `Content-Length` and `Transfer-Encoding`. hyper would let the second
    /// win, which is safe, but RFC 9112 §6.3 says that such a request ought to be an error.
    pub has_two_lengths: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Next {
    Head,
    Chunk,
    Trailers,
}

impl Framing {
    pub(in crate::server) fn new() -> Self {
        Self { buffer: BytesMut::new(), released: 0, next: Next::Head, has_two_lengths: false }
    }

    /// Adds what has been read. Returns whether that can have changed how the buffer parses, so that
    /// a head that comes byte by byte is not parsed at each.
    pub(in crate::server) fn push(&mut self, bytes: &[u8]) -> bool {
        let was_empty = self.buffer.is_empty();
        self.buffer.extend_from_slice(bytes);
        self.skip_empty_lines();
        was_empty || bytes.contains(&b'\n') || self.buffer.len() >= MAX_HEAD
    }

    /// RFC 9112 §2.2.
    fn skip_empty_lines(&mut self) {
        while self.released == 0
            && self.next == Next::Head
            && let [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..] = &self.buffer[..]
        {
            self.buffer.advance(self.buffer.len() - rest.len());
        }
    }

    pub(in crate::server) fn is_in_head(&self) -> bool {
        self.released == 0 && self.next == Next::Head && !self.buffer.trim_ascii_start().is_empty()
    }

    /// Passes on all further bytes as they come.
    pub(in crate::server) fn release_all(&mut self) {
        self.released = u64::MAX;
    }

    /// Releases the next head with its body, or the next chunk. Returns false if it is not whole yet.
    /// Anything invalid is released too, for hyper to refuse.
    pub(in crate::server) fn release_next(&mut self) -> bool {
        self.skip_empty_lines();
        let measured = match self.next {
            _ if self.buffer.is_empty() => Some(Partial),
            Next::Head => self.measure_head(),
            Next::Chunk => measure_chunk(&self.buffer),
            Next::Trailers => measure_trailers(&self.buffer),
        };
        match measured {
            Some(Complete((length, next))) => (self.released, self.next) = (length, next),
            Some(Partial) if self.buffer.len() < MAX_HEAD => return false,
            _ => self.release_all(),
        }
        true
    }

    /// Starts again at a head, with the bytes that hyper has given back.
    pub(super) fn restart(&mut self, unread: &[u8]) {
        if !unread.is_empty() {
            self.buffer = [unread, &self.buffer].concat()[..].into();
        }
        (self.released, self.next) = (0, Next::Head);
    }

    fn measure_head(&mut self) -> Measured {
        let (mut request, mut all) = (Request::new(&mut []), [MaybeUninit::uninit(); MAX_FIELDS]);
        let Complete(head) = request.parse_with_uninit_headers(&self.buffer, &mut all).ok()? else {
            return Some(Partial);
        };
        let find =
            |name| request.headers.iter().find(|it: &&Header| it.name.eq_ignore_ascii_case(name));
        let (length, is_chunked) = (find("content-length"), find("transfer-encoding").is_some());
        self.has_two_lengths = is_chunked && length.is_some();
        if is_chunked {
            return Some(Complete((head as u64, Next::Chunk)));
        }
        let body = length.map_or(Some(0), |length| fields::number(length.value))?;
        Some(Complete((body.saturating_add(head as u64), Next::Head)))
    }
}

/// A length, and what follows it. `None` if the bytes are invalid.
type Measured = Option<httparse::Status<(u64, Next)>>;

fn measure_chunk(bytes: &[u8]) -> Measured {
    Some(match httparse::parse_chunk_size(bytes).ok()? {
        Complete((line, 0)) => Complete((line as u64, Next::Trailers)),
        Complete((line, size)) => Complete((size.saturating_add(line as u64 + 2), Next::Chunk)),
        Partial => Partial,
    })
}

fn measure_trailers(bytes: &[u8]) -> Measured {
    Some(match httparse::parse_headers(bytes, &mut [EMPTY_HEADER; MAX_FIELDS]).ok()? {
        Complete((length, _)) => Complete((length as u64, Next::Head)),
        Partial => Partial,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pieces that hyper would get, if `text` arrived `size` bytes at a time. A head with two
    /// lengths is marked.
    fn released(text: &str, size: usize) -> Vec<String> {
        let (mut framing, mut pieces) = (Framing::new(), Vec::<String>::new());
        for bytes in text.as_bytes().chunks(size) {
            let mut may_parse = framing.push(bytes);
            while !framing.buffer.is_empty() {
                if framing.released == 0 {
                    let is_head = framing.next == Next::Head;
                    if !may_parse || !framing.release_next() {
                        break;
                    }
                    pieces.push(if is_head && framing.has_two_lengths { "!" } else { "" }.into());
                }
                let piece = framing
                    .buffer
                    .split_to(framing.released.min(framing.buffer.len() as u64) as usize);
                framing.released -= piece.len() as u64;
                pieces.last_mut().unwrap().push_str(str::from_utf8(&piece).unwrap());
                may_parse = true;
            }
        }
        pieces
    }

    #[test]
    fn requests_are_told_apart_however_their_bytes_arrive() {
        let pieces = [
            "POST / HTTP/1.1\r\nCONTENT-length: 18\r\n\r\nGET / HTTP/1.1\r\n\r\n",
            "POST / HTTP/1.1\nTransfer-Encoding: chunked\nX-Content-Length: 4\n\n",
            "13;a=b\r\nContent-Length: 4\r\n\r\n",
            "0\r\n",
            "Trailer: 1\r\n\r\n",
            "!POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\nContent-Length: 4\r\n\r\n",
            "no chunk\r\nGET / HTTP/1.1\r\n\r\n",
        ];
        for size in [1, 2, 7, 999] {
            assert_eq!(
                released(&format!("\r\n\n{}", pieces.concat().replace('!', "")), size),
                pieces
            );
        }
    }

    #[test]
    fn a_head_that_never_ends_goes_to_hyper_at_its_limit() {
        let endless = format!("GET /{}", "a".repeat(MAX_HEAD));
        assert_eq!(released(&endless[..MAX_HEAD - 1], 1), [""; 0]);
        assert_eq!(released(&endless, 1), [endless]);
    }
}
