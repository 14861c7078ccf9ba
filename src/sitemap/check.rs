//! What the fuzzer checks: a sitemap reads the same when gzipped, and its URLs read the same
//! when they are written as XML.

use std::io::Read;

use flate2::Compression;
use flate2::read::GzEncoder;

use crate::sitemap::{Listing, parse};

/// Returns whether the input is a sitemap.
pub(super) fn sitemap(input: &[u8]) -> bool {
    let listing = parse(input.into()).ok();
    if !input.starts_with(&[0x1f, 0x8b]) {
        let mut gzipped = Vec::new();
        let packing = GzEncoder::new(input, Compression::fast()).read_to_end(&mut gzipped);
        assert_eq!((packing.is_ok(), &parse(gzipped).ok()), (true, &listing));
    }
    let Some(Listing { locations: urls, .. }) = listing else { return false };
    assert!(urls.iter().all(|url| url == url.trim() && !url.contains('\u{fffd}')), "{urls:?}");

    // XML cannot hold some of these characters, and decoding changes or removes the others.
    let is_unwritable = |c: char| c.is_control() || c >= '\u{fffe}' || c == '\u{feff}';
    if !urls.iter().any(|url| url.contains(is_unwritable)) {
        let escaped =
            |url: &str| url.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        let entries = urls.iter().map(|url| format!("<url><loc>\n{}\n</loc></url>", escaped(url)));
        let xml = format!("<urlset>{}</urlset>", String::from_iter(entries));
        assert_eq!(parse(xml.into()).ok().map(|listing| listing.locations), Some(urls));
    }
    true
}

#[test]
fn a_damaged_sitemap_is_refused_or_reads_the_same_in_each_form() {
    floodway_mutants::survive("sitemap", 2000, sitemap);
}
