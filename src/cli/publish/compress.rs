//! Makes the compressed forms of a file.

use std::io;

use floodway_http::compression::{self, WORTH_COMPRESSING};

/// Brotli's two higher settings take ten times as long, and the operator is waiting.
const BROTLI_QUALITY: i32 = 9;
const GZIP_LEVEL: u32 = 9;

/// Returns the gzip and the Brotli form, each only if it saves enough.
pub(super) fn compress(bytes: &[u8]) -> io::Result<[Option<Vec<u8>>; 2]> {
    if (bytes.len() as u64) < WORTH_COMPRESSING {
        return Ok([None, None]);
    }
    let gzip = compression::gzip(bytes, GZIP_LEVEL)?;
    if gzip.len() > bytes.len() / 10 * 9 {
        return Ok([None, None]);
    }
    let brotli = Some(compression::brotli(bytes, BROTLI_QUALITY)?);
    let brotli = brotli.filter(|brotli| brotli.len() < gzip.len());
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
