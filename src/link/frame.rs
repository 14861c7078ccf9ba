//! Messages on a stream: four bytes of length, big-endian, then that many bytes.

use std::io;

use bytes::{BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

/// The longest message, and so the most that the other end can make a reader allocate.
pub(crate) const MAX_LEN: usize = 1 << 20;

/// Returns the next message, or `None` if the stream ends between messages. Not cancel-safe.
///
/// A message that is too long is skipped and returned as empty, which no reader can decode. A later
/// version may allow longer messages, and the messages behind such a one must not be lost.
pub(crate) async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Bytes>> {
    let mut head = [0; 4];
    match stream.read_exact(&mut head[..1]).await {
        // The length reveals a truncated message, so TLS's `close_notify` is not required.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    };
    stream.read_exact(&mut head[1..]).await?;
    let len = u32::from_be_bytes(head) as usize;
    if len > MAX_LEN {
        let skipped = tokio::io::copy(&mut stream.take(len as u64), &mut tokio::io::sink()).await?;
        let is_whole = skipped == len as u64;
        return if is_whole {
            Ok(Some(Bytes::new()))
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        };
    }
    let mut message = vec![0; len];
    stream.read_exact(&mut message).await?;
    Ok(Some(message.into()))
}

/// Sends one message, and flushes it.
pub(crate) async fn write(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &[u8],
) -> io::Result<()> {
    check_len(message.len())?;
    let mut frame = Vec::with_capacity(4 + message.len());
    frame.put_u32(message.len() as u32);
    frame.put_slice(message);
    stream.write_all(&frame).await?;
    stream.flush().await
}

pub(super) fn check_len(len: usize) -> io::Result<()> {
    if len > MAX_LEN {
        let reason = format!("a message of {len} bytes is over the limit of {MAX_LEN}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn messages_from_empty_to_the_limit_come_back_whole() {
        let messages = [vec![], vec![1, 2, 3], vec![7; MAX_LEN]];
        let mut wire = Vec::new();
        for message in &messages {
            write(&mut wire, message).await.unwrap();
        }
        let mut wire = &wire[..];
        for message in messages {
            assert_eq!(read(&mut wire).await.unwrap().unwrap(), message);
        }
        assert_eq!(read(&mut wire).await.unwrap(), None);
    }

    #[tokio::test]
    async fn an_oversized_message_is_not_written_and_is_passed_over_when_read() {
        let mut wire = Vec::new();
        assert!(write(&mut wire, &vec![0; MAX_LEN + 1]).await.is_err());
        assert!(wire.is_empty());
        wire.put_u32(MAX_LEN as u32 + 1);
        wire.put_bytes(7, MAX_LEN + 1);
        assert!(read(&mut &wire[..MAX_LEN]).await.is_err());
        write(&mut wire, b"next").await.unwrap();
        let mut wire = &wire[..];
        for message in ["", "next"] {
            assert_eq!(read(&mut wire).await.unwrap().unwrap(), message);
        }
    }

    #[tokio::test]
    async fn a_stream_that_ends_inside_a_frame_is_an_error() {
        let wire = [0, 0, 0, 2, 9, 9];
        for cut in 1..wire.len() {
            assert!(read(&mut &wire[..cut]).await.is_err(), "{cut}");
        }
    }
}
