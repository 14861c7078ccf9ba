//! Reads a body out of its spool, waiting for what has not arrived yet.

use std::io;
use std::io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::{Buf, Bytes};
use floodway_http::body::Body;
use floodway_http::body::timeout::TimeoutBody;
use floodway_http::budget::{Budget, Guarded};
use futures_util::stream::try_unfold;
use tokio::sync::{Semaphore, watch};

use super::body_file::{BodyFile, Handle};
use super::spool::{BLOCK, End, Overflow, Spool, State, Storage};

/// A reader has one piece from disk in memory at a time. Pieces are a block long while they come
/// to less than this in all, and [`SMALL_PIECE`] beyond, so slow visitors cannot swell the process.
static LARGE_PIECES: LazyLock<Arc<Budget>> = LazyLock::new(|| Budget::new(16 << 20));
const SMALL_PIECE: usize = 16 << 10;

impl Spool {
    pub(crate) fn read_all(self: &Arc<Self>) -> Body {
        self.read(0..u64::MAX)
    }

    /// The whole body, if it is in one piece of memory.
    pub(crate) fn read_at_once(&self) -> Option<Body> {
        if let Some(bytes) = self.small.get() {
            return Some(Body::Whole(bytes.clone()));
        }
        let Storage::Memfd(memfd) = &self.state.borrow().storage else { return None };
        Some(Body::Memfd(memfd.clone(), memfd.bytes()))
    }

    /// The bytes in `range`, or those of them that the body has.
    pub(crate) fn read(self: &Arc<Self>, range: Range<u64>) -> Body {
        match self.read_at_once() {
            Some(Body::Whole(bytes)) => return Body::Whole(cut(bytes, &range)),
            Some(Body::Memfd(memfd, bytes)) => return Body::Memfd(memfd, cut(bytes, &range)),
            _ => {}
        }
        let reader = Reader { range, source: Source::Spool(SpoolReader::new(self.clone())) };
        Body::of_pieces(try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|piece| (piece, reader)))
        }))
    }

    /// Reads from `refetch` as many bytes as have arrived here, and returns its rest if they were
    /// the same. Comparing the bytes needs no validator, and trusts none.
    pub(crate) async fn catch_up(self: &Arc<Self>, mut refetch: Body) -> io::Result<Body> {
        let changed = || io::Error::other("the body changed between two fetches");
        let (mut ours, mut theirs) = (SpoolReader::new(self.clone()), Bytes::new());
        let (mut offset, arrived) = (0, self.arrived());
        while offset < arrived {
            let Step::Piece(mut piece) = ours.step(offset..arrived).await? else {
                return Err(changed());
            };
            offset += piece.len() as u64;
            while !piece.is_empty() {
                if theirs.is_empty() {
                    theirs = refetch.piece().await?.ok_or_else(changed)?;
                }
                let length = piece.len().min(theirs.len());
                if piece.split_to(length) != theirs.split_to(length) {
                    return Err(changed());
                }
            }
        }
        Ok(refetch.prepend(theirs))
    }
}

fn cut(mut bytes: Bytes, range: &Range<u64>) -> Bytes {
    bytes.truncate(range.end.min(bytes.len() as u64) as usize);
    bytes.advance(range.start.min(bytes.len() as u64) as usize);
    bytes
}

struct Reader {
    /// What is still to be read.
    range: Range<u64>,
    source: Source,
}

enum Source {
    Spool(SpoolReader),
    /// The spool overflowed. `body` goes on from `offset`.
    Own {
        body: Body,
        offset: u64,
    },
}

impl Reader {
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        while !self.range.is_empty() {
            let piece = match &mut self.source {
                Source::Spool(reader) => match reader.step(self.range.clone()).await? {
                    Step::Piece(piece) => piece,
                    Step::Done => break,
                    Step::Overflowed(overflow) => {
                        self.source = own_source(&reader.spool, &overflow).await?;
                        continue;
                    }
                },
                Source::Own { body, offset } => {
                    let Some(piece) = body.piece().await? else { break };
                    let wanted =
                        cut(piece.clone(), &(self.range.start - *offset..self.range.end - *offset));
                    *offset += piece.len() as u64;
                    wanted
                }
            };
            if !piece.is_empty() {
                self.range.start += piece.len() as u64;
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }
}

async fn own_source(spool: &Arc<Spool>, overflow: &Overflow) -> io::Result<Source> {
    let rest = overflow.rest.lock().take();
    let body = match rest {
        Some(rest) => TimeoutBody::overflow(rest),
        None => {
            let refetch = (overflow.refetch)().await;
            let refetch =
                refetch.ok_or_else(|| io::Error::other("the body could not be fetched again"))?;
            spool.catch_up(TimeoutBody::overflow(refetch)).await?
        }
    };
    Ok(Source::Own { body, offset: spool.arrived() })
}

struct SpoolReader {
    spool: Arc<Spool>,
    changes: watch::Receiver<State>,
    /// The open file, and a single permit. Each piece holds the permit until it has been sent.
    disk: Option<(Handle, Arc<Semaphore>)>,
}

enum Step {
    Piece(Bytes),
    Done,
    Overflowed(Arc<Overflow>),
}

impl SpoolReader {
    fn new(spool: Arc<Spool>) -> Self {
        Self { changes: spool.state.subscribe(), spool, disk: None }
    }

    /// The next bytes from the start of `range`, once there are any.
    async fn step(&mut self, range: Range<u64>) -> io::Result<Step> {
        let (file, wanted) = {
            let ready = |state: &State| state.length > range.start || state.end.is_some();
            let state = self.changes.wait_for(ready).await.map_err(io::Error::other)?;
            let wanted = state.length.min(range.end).saturating_sub(range.start);
            let wanted = wanted.min(BLOCK as u64) as usize;
            match (&state.end, &state.storage) {
                (Some(End::Broken), _) => return Err(io::Error::other("the body was cut short")),
                (Some(End::Overflowed(rest)), _) if wanted == 0 => {
                    return Ok(Step::Overflowed(rest.clone()));
                }
                _ if wanted == 0 => return Ok(Step::Done),
                (_, Storage::Disk(file)) => (file.clone(), wanted),
                (_, Storage::Memfd(memfd)) => {
                    let piece = range.start..range.start + wanted as u64;
                    return Ok(Step::Piece(cut(memfd.bytes(), &piece)));
                }
                (_, Storage::Memory { blocks, tail }) => {
                    let (index, at) = (range.start as usize / BLOCK, range.start as usize % BLOCK);
                    return Ok(Step::Piece(match blocks.get(index) {
                        Some(block) => block.slice(at..block.len().min(at + wanted)),
                        None => Bytes::copy_from_slice(&tail[at..at + wanted.min(SMALL_PIECE)]),
                    }));
                }
            }
        };
        let read = self.read_file(file, range.start, wanted).await;
        // A lack of descriptors is temporary. A missing, short or damaged file is not.
        if read
            .as_ref()
            .is_err_and(|it| matches!(it.kind(), NotFound | UnexpectedEof | InvalidData))
        {
            self.spool.end(End::Broken);
        }
        read.map(Step::Piece)
    }

    async fn read_file(
        &mut self,
        file: Arc<BodyFile>,
        offset: u64,
        wanted: usize,
    ) -> io::Result<Bytes> {
        let (handle, permit) = match &mut self.disk {
            Some(open) => open,
            closed => closed.insert((file.clone().open().await?, Arc::new(Semaphore::new(1)))),
        };
        let permit = permit.clone().acquire_owned().await.map_err(io::Error::other)?;
        let lease = LARGE_PIECES.take(wanted as u64);
        let length = if lease.is_some() { wanted } else { wanted.min(SMALL_PIECE) };
        file.check(handle, offset..offset + length as u64).await?;
        let bytes = handle.read(offset, length).await?;
        Ok(Bytes::from_owner(Guarded { bytes, _guard: (permit, lease) }))
    }
}
