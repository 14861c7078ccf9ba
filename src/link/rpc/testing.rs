//! The far end of a connection in memory, for tests that pin a protocol's bytes.

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

/// It frames messages by itself, so that a change in the link's framing fails the tests.
pub(crate) struct RawEnd(DuplexStream);

pub(crate) fn connect() -> (DuplexStream, RawEnd) {
    let (near, far) = tokio::io::duplex(1024);
    (near, RawEnd(far))
}

impl RawEnd {
    pub(crate) async fn send(&mut self, message: impl AsRef<[u8]>) {
        self.0.write_u32(message.as_ref().len() as u32).await.unwrap();
        self.0.write_all(message.as_ref()).await.unwrap();
    }

    /// Asserts that the next frame holds exactly these bytes.
    pub(crate) async fn expect(&mut self, expected: impl AsRef<[u8]>) {
        let mut message = vec![0; self.0.read_u32().await.unwrap() as usize];
        self.0.read_exact(&mut message).await.unwrap();
        assert_eq!(
            message.escape_ascii().to_string(),
            expected.as_ref().escape_ascii().to_string()
        );
    }
}
