//! Sends one visitor a shared body as it arrives. If that breaks off, it gets the rest from the
//! site.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::policy::{conditional, fields};
use futures_util::stream::try_unfold;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, CONTENT_RANGE, ETAG, IF_RANGE, LAST_MODIFIED, RANGE};
use tokio::sync::watch;

use super::Peer;
use super::request::RequestContext;
use crate::cache::chunks::{Chunks, Progress};
use crate::cache::cipher::RequestKeys;
use crate::cache::head::Head;
use crate::directory::ResponseMeta;

pub(super) struct BodyReader {
    peer: Arc<Peer>,
    context: RequestContext,
    keys: RequestKeys,
    head: Head,
    chunks: Arc<Chunks>,
    changes: watch::Receiver<Progress>,
    /// What is still to be sent.
    range: Range<u64>,
    /// The hash of what has been sent.
    sent: blake3::Hasher,
    /// The site's body from the start of `range`, once the chunks have failed.
    from_site: Option<Body>,
}

enum Step {
    Bytes(Bytes),
    End,
    Broken,
}

impl BodyReader {
    pub(super) fn begin(
        peer: Arc<Peer>,
        context: RequestContext,
        keys: RequestKeys,
        head: Head,
        chunks: Arc<Chunks>,
        range: Range<u64>,
    ) -> Body {
        let (changes, sent) = (chunks.progress.subscribe(), blake3::Hasher::new());
        let reader = Box::new(Self {
            peer,
            context,
            keys,
            head,
            chunks,
            changes,
            range,
            sent,
            from_site: None,
        });
        Body::of_pieces(try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|bytes| (bytes, reader)))
        }))
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.range.is_empty() {
            let step = match &mut self.from_site {
                Some(body) => body.piece().await?.map_or(Step::End, Step::Bytes),
                None => self.step().await,
            };
            match step {
                Step::Bytes(mut bytes) => {
                    bytes.truncate(
                        (self.range.end - self.range.start).try_into().unwrap_or(usize::MAX),
                    );
                    self.range.start += bytes.len() as u64;
                    self.sent.update(&bytes);
                    return Ok(Some(bytes));
                }
                Step::End => break,
                Step::Broken => self.from_site = Some(self.resume().await?),
            }
        }
        Ok(None)
    }

    async fn step(&mut self) -> Step {
        let offset = self.range.start;
        let (number, start_in_chunk) = (
            (offset / ResponseMeta::CHUNK_SIZE as u64) as usize,
            (offset % ResponseMeta::CHUNK_SIZE as u64) as usize,
        );
        let is_in_the_tail =
            |it: &Progress| number == it.hashes.len() && start_in_chunk < it.tail.len();
        let is_decided = |it: &Progress| {
            number < it.hashes.len() || is_in_the_tail(it) || it.length.is_some() || it.is_broken
        };
        match self.changes.wait_for(is_decided).await {
            Ok(progress) if progress.length.is_some_and(|length| offset >= length) => {
                return Step::End;
            }
            Ok(progress) if is_in_the_tail(&progress) => {
                return Step::Bytes(Bytes::copy_from_slice(&progress.tail[start_in_chunk..]));
            }
            Ok(progress) if number < progress.hashes.len() => {}
            _ => return Step::Broken,
        }
        let sealed = self.chunks.chunk(number).await;
        match sealed.and_then(|sealed| self.keys.open_chunk(self.chunks.id, number, &sealed)) {
            Some(bytes) => Step::Bytes(bytes.slice(start_in_chunk..)),
            None => {
                self.peer.cache.give_up(self.keys.lookup, &self.chunks);
                Step::Broken
            }
        }
    }

    /// Gets the rest of the body from the site. It must continue the same bytes, so the site must
    /// confirm that with a validator, or send the beginning again.
    async fn resume(&mut self) -> io::Result<Body> {
        let arrived =
            |it: &Progress| (it.hashes.len() * ResponseMeta::CHUNK_SIZE + it.tail.len()) as u64;
        let is_at_the_break = arrived(&self.chunks.progress.borrow()) == self.range.start;
        if let Some(rest) = self.chunks.rest.lock().take_if(|_| is_at_the_break) {
            return Ok(rest);
        }
        let (mut request, stored, start) =
            (self.context.shared_request(), &self.head.fields, self.range.start);
        let validators = [ETAG, LAST_MODIFIED].into_iter().filter_map(|name| stored.get(name));
        let mut conditions =
            validators.map(|it| [(IF_RANGE, it.clone())].into_iter().collect::<http::HeaderMap>());
        let is_strong = |condition: &http::HeaderMap| conditional::allows_range(condition, stored);
        if let Some(condition) =
            conditions.find(is_strong).filter(|_| self.head.status == StatusCode::OK)
        {
            request.headers_mut().extend(condition);
            request.headers_mut().insert(RANGE, fields::value(format!("bytes={start}-")));
        }
        let (head, body) = self.peer.sites.send(&self.context.to, request).await?.into_parts();
        // A server may send a range although `If-Range` does not match.
        let identifying = [ETAG, LAST_MODIFIED, CONTENT_ENCODING];
        let is_the_same = identifying.iter().all(|it| head.headers.get(it) == stored.get(it));
        let range =
            head.headers.get(CONTENT_RANGE).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let whole =
            fields::content_length(stored).or_else(|| range.rsplit_once('/')?.1.parse().ok());
        let goes_on =
            whole.is_some_and(|it| range == format!("bytes {start}-{}/{it}", it.saturating_sub(1)));
        let lengths = fields::content_length(&head.headers).zip(fields::content_length(stored));
        match head.status {
            StatusCode::PARTIAL_CONTENT if goes_on && is_the_same => Ok(body),
            status
                if status == self.head.status
                    && is_the_same
                    && lengths.is_none_or(|(a, b)| a == b) =>
            {
                self.skip_sent_bytes(body).await
            }
            _ => Err(changed()),
        }
    }

    async fn skip_sent_bytes(&mut self, mut body: Body) -> io::Result<Body> {
        let (mut offset, mut again, mut piece) = (0, blake3::Hasher::new(), Bytes::new());
        let first_sent = self.range.start - self.sent.count();
        while offset < self.range.start {
            piece = body.piece().await?.ok_or_else(changed)?;
            let passed =
                piece.split_to((self.range.start - offset).min(piece.len() as u64) as usize);
            again.update(
                &passed[first_sent.saturating_sub(offset).min(passed.len() as u64) as usize..],
            );
            offset += passed.len() as u64;
        }
        if again.finalize() == self.sent.finalize() {
            Ok(body.prepend(piece))
        } else {
            Err(changed())
        }
    }
}

fn changed() -> io::Error {
    io::Error::other("the body changed between two fetches")
}
