//! Hashes a blob while it is copied, so that it is read only once.

use std::io::{self, Read, Write};

use floodway_overlay::content::ContentHash;

/// Returns the hash of the bytes that were copied.
pub(crate) fn copy_and_hash(mut from: impl Read, mut to: impl Write) -> io::Result<ContentHash> {
    let (mut hasher, mut buffer) = (blake3::Hasher::new(), [0; 64 << 10]);
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(hasher.finalize().into()),
            count => {
                hasher.update(&buffer[..count]);
                to.write_all(&buffer[..count])?;
            }
        }
    }
}
