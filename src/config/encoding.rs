//! Reads text files in UTF-8 or UTF-16, with any line endings.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far above any real pool file or certificate bundle, so that a wrong path cannot fill memory.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// A file's text, with `\n` for every line ending and no byte-order mark.
///
/// Bytes in an unknown code page become U+FFFD. They are harmless in a comment, so it is for the
/// caller to refuse them where they matter.
pub(super) fn read(path: &Path) -> io::Result<String> {
    Ok(decode(&read_bytes(path)?))
}

pub(super) fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_SIZE >> 20)));
    }
    Ok(bytes)
}

pub(crate) fn decode(bytes: &[u8]) -> String {
    // Without a byte-order mark, the first character shows the encoding, since it is ASCII
    // (YAML 1.2, section 5.2).
    let text = match bytes {
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Joining files, as one does for a certificate chain, leaves marks in the middle too.
    text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# 設定 🌊\na: 1\n";

    #[test]
    fn every_unicode_encoding_and_line_ending_reads_alike() {
        for mark in ["", "\u{feff}"] {
            for ending in ["\n", "\r\n", "\r"] {
                let saved = format!("{mark}{}", CLEAN.replace('\n', ending));
                let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [saved.into_bytes(), little, big] {
                    assert_eq!(decode(&bytes), CLEAN, "{bytes:x?}");
                }
            }
        }
    }

    #[test]
    fn an_unknown_code_page_is_marked_and_not_guessed() {
        assert_eq!(decode(b"# caf\xe9\na: 1"), "# caf\u{fffd}\na: 1");
    }

    #[test]
    fn a_file_without_end_is_refused() {
        let error = read(Path::new("/dev/zero")).unwrap_err();
        assert_eq!(error.to_string(), "it is larger than 16 MiB");
    }
}
