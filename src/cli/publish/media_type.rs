//! A file's media type, from its name and its bytes.

use std::path::Path;

const UNKNOWN: &str = "application/octet-stream";

/// Whether the bytes of a file with this name could change its type, or be worth compressing.
pub(super) fn is_worth_reading(name: &str) -> bool {
    let kind = by_name(name);
    let is_binary = ["application/wasm", "font/ttf", "font/otf", "image/x-icon", "image/bmp"];
    is_text(kind) || is_binary.contains(&kind) || Path::new(name).extension().is_none()
}

/// Adds `charset=utf-8` only to text that really is UTF-8. A page in another encoding declares that
/// itself.
pub(super) fn media_type(name: &str, bytes: Option<&[u8]>) -> String {
    // ISO-2022-JP and UTF-16 can be valid UTF-8 too. Their escape and zero bytes give them away.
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
}
