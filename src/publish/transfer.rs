//! Sends and receives the blobs that a [`Message::Want`] asks for.
//!
//! The answer is one stream of bytes, cut into frames, with an empty frame at its end. For each
//! blob the stream holds a length of eight bytes and the blob, or else only [`MISSING`].

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use floodway_overlay::content::ContentHash;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;

use super::hashing::copy_and_hash;
use super::protocol::Message;
use crate::link::rpc::Channel;

const FRAME_SIZE: usize = 64 << 10;
/// Frames that may be queued between the socket and the disk.
const BACKLOG: usize = 16;
/// Sent in place of the length of a blob that the sender does not have.
const MISSING: u64 = u64::MAX;

/// Asks for blobs, and passes each one that arrives to `sink`. The sink may block, and must check
/// the blob's hash.
///
/// The outer error is the connection's, and the inner error is the sink's.
pub(crate) async fn pull(
    channel: &mut Channel<impl AsyncRead + AsyncWrite + Unpin>,
    hashes: Vec<ContentHash>,
    bytes_left: u64,
    mut sink: impl FnMut(ContentHash, &mut dyn Read) -> io::Result<()> + Send + 'static,
) -> Result<io::Result<()>> {
    channel.send(&Message::Want { hashes: hashes.clone(), bytes_left }).await?;
    let (frames, reader) = mpsc::channel(BACKLOG);
    let storing = spawn_blocking(move || {
        let mut reader = FrameReader { frames: reader, frame: Bytes::new() };
        for hash in hashes {
            let mut length = [0; 8];
            if reader.read_exact(&mut length).is_err() {
                break;
            }
            let length = u64::from_be_bytes(length);
            if length != MISSING {
                let mut bytes = (&mut reader).take(length);
                sink(hash, &mut bytes)?;
                io::copy(&mut bytes, &mut io::sink())?;
            }
        }
        Ok(())
    });
    loop {
        let frame = channel.receive_frame().await?;
        if frame.is_empty() || frames.send(frame).await.is_err() {
            drop(frames);
            return Ok(storing.await?);
        }
    }
}

/// Answers a [`Message::Want`] from these files, and calls `progress` with the length of each
/// frame. Returns the hashes whose files were missing, or held other bytes.
pub(crate) async fn push(
    channel: &mut Channel<impl AsyncWrite + Unpin>,
    files: Vec<(ContentHash, Option<PathBuf>)>,
    progress: impl Fn(u64),
) -> Result<Vec<ContentHash>> {
    let (writer, mut frames) = mpsc::channel(BACKLOG);
    let reading = spawn_blocking(move || {
        let (mut writer, mut damaged) =
            (BufWriter::with_capacity(FRAME_SIZE, FrameWriter(writer)), Vec::new());
        for (hash, path) in files {
            let opened = path.and_then(|path| File::open(path).ok());
            let sized = opened.and_then(|file| Some((file.metadata().ok()?.len(), file)));
            writer.write_all(&sized.as_ref().map_or(MISSING, |it| it.0).to_be_bytes())?;
            // A file that shrinks meanwhile is padded, so that the next blob starts where it
            // should.
            let send = |(length, file): (_, File)| {
                copy_and_hash(file.chain(io::repeat(0)).take(length), &mut writer)
            };
            damaged.extend((sized.map(send).transpose()? != Some(hash)).then_some(hash));
        }
        writer.flush().map(|()| damaged)
    });
    while let Some(frame) = frames.recv().await {
        channel.send_frame(&frame).await?;
        progress(frame.len() as u64);
    }
    let damaged = reading.await?.context("cannot read a file")?;
    channel.send_frame(&[]).await?;
    Ok(damaged)
}

/// Lets a blocking thread read the frames that arrive as one stream.
struct FrameReader {
    frames: mpsc::Receiver<Bytes>,
    frame: Bytes,
}

impl Read for FrameReader {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.frame.is_empty() {
            self.frame = self.frames.blocking_recv().unwrap_or_default();
        }
        (&mut self.frame).reader().read(into)
    }
}

/// Cuts what a blocking thread writes into frames.
struct FrameWriter(mpsc::Sender<Vec<u8>>);

impl Write for FrameWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let frame = &bytes[..bytes.len().min(FRAME_SIZE)];
        self.0.blocking_send(frame.to_vec()).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(frame.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::rpc::testing::connect;
    use crate::publish::protocol::PROTOCOL;

    #[tokio::test]
    async fn a_want_and_its_blobs_keep_their_bytes_on_the_wire() {
        let [missing, present] = [ContentHash::of(b"gone"), ContentHash::of(b"abc")];
        let blobs = b"\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\x03abc";
        let (near, mut far) = connect();
        let mut channel = Channel::new(near, &PROTOCOL);

        far.send(blobs).await;
        far.send("").await;
        let (sender, received) = std::sync::mpsc::channel();
        let sink = move |hash, blob: &mut dyn Read| {
            sender.send((hash, io::read_to_string(blob)?)).map_err(io::Error::other)
        };
        pull(&mut channel, vec![missing, present], 3, sink).await.unwrap().unwrap();
        far.expect(format!(r#"{{"want":{{"hashes":["{missing}","{present}"],"bytes_left":3}}}}"#))
            .await;
        assert_eq!(Vec::from_iter(received), [(present, "abc".to_owned())]);

        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "abc").unwrap();
        let files = vec![(missing, None), (present, Some(file.path().to_owned()))];
        assert_eq!(push(&mut channel, files, drop).await.unwrap(), [missing]);
        far.expect(blobs).await;
        far.expect("").await;
    }
}
