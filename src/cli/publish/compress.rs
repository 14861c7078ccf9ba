//! Makes the compressed forms of a file.

use std::io::{self, Write};

use brotli::enc::BrotliEncoderParams;
use flate2::Compression;
use flate2::write::GzEncoder;

/// Brotli's two higher settings take ten times as long, and the operator is waiting.
const BROTLI_QUALITY: i32 = 9;
/// For a smaller file, the header fields of a compressed form cost as much as it saves.
const WORTH_COMPRESSING: usize = 256;

/// Returns the gzip and the Brotli form, each only if it saves enough.
pub(super) fn compress(bytes: &[u8]) -> io::Result<[Option<Vec<u8>>; 2]> {
    if bytes.len() < WORTH_COMPRESSING {
        return Ok([None, None]);
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::best());
    gzip.write_all(bytes)?;
    let gzip = gzip.finish()?;
    if gzip.len() > bytes.len() / 10 * 9 {
        return Ok([None, None]);
    }
    // A window no larger than the file saves clearing megabytes of tables for each small one.
    let lgwin = (bytes.len().ilog2() as i32 + 1).clamp(10, 22);
    let (quality, size_hint, mut brotli) = (BROTLI_QUALITY, bytes.len(), Vec::new());
    let params = BrotliEncoderParams { quality, lgwin, size_hint, ..Default::default() };
    brotli::BrotliCompress(&mut &*bytes, &mut brotli, &params)?;
    let brotli = Some(brotli).filter(|brotli| brotli.len() < gzip.len());
    Ok([Some(gzip), brotli])
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn compressed_forms_hold_the_same_bytes_and_are_made_only_where_they_save() {
        let text = String::from_iter((0..2000).map(|n| format!("<li>Shelter {n} is open.</li>\n")));
        let [gzip, brotli] = compress(text.as_bytes()).unwrap().map(Option::unwrap);
        let read = |from: &mut dyn Read| io::read_to_string(from).unwrap();
        assert_eq!(read(&mut flate2::read::GzDecoder::new(&gzip[..])), text);
        assert_eq!(read(&mut brotli::Decompressor::new(&brotli[..], 4096)), text);
        let noise = Vec::from_iter((0..99).flat_map(|n| *blake3::hash(&[n]).as_bytes()));
        assert_eq!(
            [compress(&noise).unwrap(), compress(b"short").unwrap()],
            [[None, None], [None, None]]
        );
    }
}
