//! What kind of thing a file is, and its compressed forms.

use std::io::{self, Write};
use std::path::Path;

use brotli::enc::BrotliEncoderParams;
use flate2::Compression;
use flate2::write::GzEncoder;

const UNKNOWN: &str = "application/octet-stream";
/// Brotli's two higher settings take ten times as long, and someone is waiting.
const BROTLI_QUALITY: i32 = 9;
/// Below this, the fields that announce a compressed form cost what it saves.
const WORTH_COMPRESSING: usize = 256;

/// Whether the bytes of a file with this name could change its type, or be worth compressing.
pub(super) fn is_worth_reading(name: &str) -> bool {
    let kind = by_name(name);
    let is_binary = ["application/wasm", "font/ttf", "font/otf", "image/x-icon", "image/bmp"];
    is_text(kind) || is_binary.contains(&kind) || Path::new(name).extension().is_none()
}

/// Text is said to be UTF-8 only if it is. A page in another encoding names that itself.
pub(super) fn media_type(name: &str, bytes: Option<&[u8]>) -> String {
    // ISO-2022-JP and UTF-16 can pass for UTF-8, but for their escapes and their zeros.
    let is_utf8 = |bytes: &[u8]| {
        str::from_utf8(bytes).is_ok() && !bytes.contains(&0x1b) && !bytes.contains(&0)
    };
    match by_name(name) {
        kind if !bytes.is_some_and(is_utf8) => kind.into(),
        UNKNOWN => "text/plain; charset=utf-8".into(),
        kind if kind.starts_with("text/") => format!("{kind}; charset=utf-8"),
        kind => kind.into(),
    }
}

/// The gzip and the Brotli form, each only if it saves enough.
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

fn by_name(name: &str) -> &'static str {
    // These are compressed already, and some tables give the type of what is inside.
    if name.to_ascii_lowercase().ends_with(".svgz") {
        return "application/gzip";
    }
    mime_guess::from_path(name).first_raw().unwrap_or(UNKNOWN)
}

fn is_text(kind: &str) -> bool {
    kind.starts_with("text/") || ["json", "xml", "javascript"].iter().any(|end| kind.ends_with(end))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_type_follows_the_name_and_claims_utf8_only_of_utf8() {
        for (name, bytes, wanted) in [
            ("INDEX.HTML", "避難所".as_bytes(), "text/html; charset=utf-8"),
            ("bom.html", b"\xef\xbb\xbf<p>\r\n", "text/html; charset=utf-8"),
            ("shift-jis.html", b"\x94\xf0\x93\xef", "text/html"),
            ("iso-2022-jp.html", b"\x1b$BHrFq\x1b(B", "text/html"),
            ("utf-16.html", b"<\0p\0>\0", "text/html"),
            ("app.js", b"", "text/javascript; charset=utf-8"),
            ("a.b/map.svg", b"<svg/>", "image/svg+xml"),
            ("a.b/LICENSE", b"MIT", "text/plain; charset=utf-8"),
            ("program", b"\x7fELF\0", UNKNOWN),
            ("release.xyzzy", b"text", UNKNOWN),
        ] {
            let bytes = is_worth_reading(name).then_some(bytes);
            assert_eq!(media_type(name, bytes), wanted, "{name}");
        }
    }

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
