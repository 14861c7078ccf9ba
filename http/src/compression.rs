//! Makes the gzip and Brotli codings of a whole body. These take CPU time, and so block.

use std::io::{self, Read, Write};

use brotli::enc::BrotliEncoderParams;
use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;

/// For a smaller body, the header fields of a coding cost as much as it saves.
pub const WORTH_COMPRESSING: u64 = 256;

/// `level` is from 1 to 9.
pub fn gzip(bytes: &[u8], level: u32) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
    encoder.write_all(bytes)?;
    encoder.finish()
}

/// `quality` is from 0 to 11.
pub fn brotli(bytes: &[u8], quality: i32) -> io::Result<Vec<u8>> {
    // A window no larger than the body saves clearing megabytes of tables for each small one.
    let lgwin = (bytes.len().max(1).ilog2() as i32 + 1).clamp(10, 22);
    let params =
        BrotliEncoderParams { quality, lgwin, size_hint: bytes.len(), ..Default::default() };
    let mut compressed = Vec::new();
    brotli::BrotliCompress(&mut &*bytes, &mut compressed, &params)?;
    Ok(compressed)
}

/// Fails if `bytes` are damaged, or hold more than `limit` bytes.
pub fn gunzip(bytes: &[u8], limit: u64) -> io::Result<Vec<u8>> {
    let mut plain = Vec::new();
    MultiGzDecoder::new(bytes).take(limit + 1).read_to_end(&mut plain)?;
    if plain.len() as u64 > limit { Err(io::ErrorKind::FileTooLarge.into()) } else { Ok(plain) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_coding_holds_the_same_bytes() {
        let text = String::from_iter((0..2000).map(|n| format!("<li>Shelter {n} is open.</li>\n")));
        let packed = brotli(text.as_bytes(), 5).unwrap();
        assert_eq!(io::read_to_string(brotli::Decompressor::new(&packed[..], 4096)).unwrap(), text);
        assert_eq!(gunzip(&gzip(text.as_bytes(), 6).unwrap(), 1 << 20).unwrap(), text.as_bytes());
    }

    #[test]
    fn gzip_that_is_cut_short_or_grows_past_the_limit_is_refused() {
        let packed = gzip(&[0; 1000], 6).unwrap();
        assert!(gunzip(&packed, 1000).is_ok() && gunzip(&packed, 999).is_err());
        assert!(gunzip(&packed[..packed.len() - 4], 1000).is_err());
    }
}
