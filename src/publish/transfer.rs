//! How blobs cross a connection. The side that lacks them asks, whichever has dialled.
//!
//! After an [`Opening`], each [`Call::Want`] is answered by one stream of bytes, in frames and with
//! an empty one at its end. It holds each blob behind its length, or else [`LACKING`].

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::{Buf, Bytes};
use floodway_overlay::{ContentHash, Manner, SiteName, Switched};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::link::frame;
use crate::node::publish::blob_store::copy;

const STALL: Duration = Duration::from_secs(60);
const PIECE: usize = 64 << 10;
/// Pieces between the socket and the disk.
const BACKLOG: usize = 16;
/// As many as fit in a frame, with room to spare.
pub(crate) const MAX_WANTED: usize = 8192;
const LACKING: u64 = u64::MAX;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Opening {
    /// The caller wants blobs.
    Fetch { site: SiteName },
    /// The caller has a release, for the node to take and to switch the pool to.
    Publish { site: SiteName, release: ContentHash, manner: Manner },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Call {
    /// `bytes_left` counts these and all that will be wanted next, as far as is known.
    Want {
        hashes: Vec<ContentHash>,
        bytes_left: u64,
    },
    /// The node has the release, and is waiting for the others.
    Working,
    /// With no switch if the pool serves that release already.
    Done(Option<Switched>),
    Refused(String),
}

pub(crate) async fn say(to: &mut (impl AsyncWrite + Unpin), word: &impl Serialize) -> Result<()> {
    patiently(frame::write(to, &serde_json::to_vec(word)?)).await
}

pub(crate) async fn hear<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> Result<T> {
    patiently(listen(from)).await
}

/// The same with no time limit. Not cancel-safe.
pub(crate) async fn listen<T: DeserializeOwned>(from: &mut (impl AsyncRead + Unpin)) -> Result<T> {
    let word = frame::read(from).await?.context("it hung up")?;
    serde_json::from_slice(&word).context("it is of another version of Floodway")
}

pub(crate) async fn patiently<T>(
    step: impl Future<Output = Result<T, impl Into<anyhow::Error>>>,
) -> Result<T> {
    let stalled = |_| anyhow!("it has stalled for {} s", STALL.as_secs());
    timeout(STALL, step).await.map_err(stalled)?.map_err(Into::into)
}

/// Asks for blobs, and gives each that comes to `sink`, which may block. It must check their hashes.
///
/// The outer error is the connection's, and the inner is the sink's.
pub(crate) async fn pull(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    (hashes, bytes_left): (Vec<ContentHash>, u64),
    mut sink: impl FnMut(ContentHash, &mut dyn Read) -> io::Result<()> + Send + 'static,
) -> Result<io::Result<()>> {
    say(stream, &Call::Want { hashes: hashes.clone(), bytes_left }).await?;
    let (pieces, arriving) = mpsc::channel(BACKLOG);
    let storing = spawn_blocking(move || {
        let mut arriving = Arriving { pieces: arriving, piece: Bytes::new() };
        for hash in hashes {
            let mut length = [0; 8];
            if arriving.read_exact(&mut length).is_err() {
                break;
            }
            let length = u64::from_be_bytes(length);
            if length != LACKING {
                let mut bytes = (&mut arriving).take(length);
                sink(hash, &mut bytes)?;
                io::copy(&mut bytes, &mut io::sink())?;
            }
        }
        Ok(())
    });
    loop {
        let piece = patiently(frame::read(stream)).await?.context("it hung up")?;
        if piece.is_empty() || pieces.send(piece).await.is_err() {
            drop(pieces);
            return Ok(storing.await?);
        }
    }
}

/// Answers a [`Call::Want`] from these files, and tells `progress` of each piece's length. Gives the
/// hashes whose files were missing, or held other bytes.
pub(crate) async fn push(
    stream: &mut (impl AsyncWrite + Unpin),
    files: Vec<(ContentHash, Option<PathBuf>)>,
    progress: impl Fn(u64),
) -> Result<Vec<ContentHash>> {
    let (leaving, mut pieces) = mpsc::channel(BACKLOG);
    let reading = spawn_blocking(move || {
        let (mut leaving, mut unsound) =
            (BufWriter::with_capacity(PIECE, Leaving(leaving)), Vec::new());
        for (hash, path) in files {
            let opened = path.and_then(|path| File::open(path).ok());
            let sized = opened.and_then(|file| Some((file.metadata().ok()?.len(), file)));
            leaving.write_all(&sized.as_ref().map_or(LACKING, |it| it.0).to_be_bytes())?;
            // A file that shrinks meanwhile must not put the next out of step.
            let send = |(length, file): (_, File)| {
                copy(file.chain(io::repeat(0)).take(length), &mut leaving)
            };
            unsound.extend((sized.map(send).transpose()? != Some(hash)).then_some(hash));
        }
        leaving.flush().map(|()| unsound)
    });
    while let Some(piece) = pieces.recv().await {
        patiently(frame::write(stream, &piece)).await?;
        progress(piece.len() as u64);
    }
    let unsound = reading.await?.context("cannot read a file")?;
    patiently(frame::write(stream, &[])).await.map(|()| unsound)
}

struct Arriving {
    pieces: mpsc::Receiver<Bytes>,
    piece: Bytes,
}

impl Read for Arriving {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() {
            self.piece = self.pieces.blocking_recv().unwrap_or_default();
        }
        (&mut self.piece).reader().read(into)
    }
}

struct Leaving(mpsc::Sender<Vec<u8>>);

impl Write for Leaving {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        self.0.blocking_send(piece.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
