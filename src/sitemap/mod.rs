//! Reads a sitemap (sitemaps.org): XML, an index of others, or a URL on each line; plain or
//! gzipped.

#[cfg(test)]
mod check;
mod xml;

use std::io::{self, Read};

use anyhow::{Result, bail, ensure};
use flate2::read::MultiGzDecoder;

use crate::config;

/// The protocol's own limit on one file, unpacked.
pub(crate) const MAX_BYTES: usize = 50 << 20;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    pub(crate) kind: Kind,
    /// As they are written, so they may be relative.
    pub(crate) locations: Vec<String>,
    /// Why some locations may be missing.
    pub(crate) problems: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Pages,
    Sitemaps,
}

/// Reads one byte past the limit, to show that there is more.
pub(crate) fn read_to_limit(source: impl Read, bytes: &mut Vec<u8>) -> io::Result<usize> {
    source.take(MAX_BYTES as u64 + 1).read_to_end(bytes)
}

pub(crate) fn parse(mut bytes: Vec<u8>) -> Result<Listing> {
    let mut damage = None;
    // A .gz file may have been gzipped a second time, as its `Content-Encoding`.
    for _ in 0..2 {
        if bytes.starts_with(&[0x1F, 0x8B]) {
            let packed = std::mem::take(&mut bytes);
            let unpacked = read_to_limit(MultiGzDecoder::new(&packed[..]), &mut bytes);
            damage = damage.or(unpacked.err().map(|why| format!("its gzip is damaged ({why})")));
        }
    }
    ensure!(bytes.len() <= MAX_BYTES, "it is over 50 MiB");
    let text = config::decode(&bytes);
    let mut listing = match damage {
        None => parse_text(&text)?,
        Some(damage) => {
            // Its last line may be only half a URL.
            let whole = text.trim_end_matches(|c| c != '\n' && c != '>');
            let Ok(listing) = parse_text(whole) else { bail!(damage) };
            Listing { problems: vec![damage], ..listing }
        }
    };
    let is_garbled = |url: &mut String| url.contains(char::REPLACEMENT_CHARACTER);
    let garbled = Vec::from_iter(listing.locations.extract_if(.., is_garbled));
    if let Some(first) = garbled.first() {
        listing.problems.push(format!(
            "{} of its URLs, such as {first:?}, are not in UTF-8; save it as that",
            garbled.len()
        ));
    }
    Ok(listing)
}

fn parse_text(text: &str) -> Result<Listing> {
    let text = text.trim_start();
    ensure!(!text.is_empty(), "it is empty");
    if let Some(listing) = xml::parse(text) {
        return Ok(listing);
    }
    let start = String::from_iter(text.chars().take(1024)).to_ascii_lowercase();
    ensure!(!start.contains("<!doctype html") && !start.contains("<html"), "it is a web page");
    ensure!(!text.starts_with('<'), "it has no <urlset> or <sitemapindex>");
    let lines = text.lines().map(str::trim);
    let lines = Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.starts_with('#')));
    // An error in plain text, sent with a 200, is not a list of relative URLs.
    let is_like_a_url =
        |line: &&str| line.split(' ').next().is_some_and(|word| word.contains(['/', '.']));
    ensure!(lines.is_empty() || lines.iter().any(is_like_a_url), "it is text with no URL in it");
    let locations = lines.into_iter().map(String::from).collect();
    Ok(Listing { kind: Kind::Pages, locations, problems: Vec::new() })
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::write::GzEncoder;

    use super::*;

    const XML: &str = "\n<?xml version=\"1.0\"?>\n\
        <urlset xmlns=\"http://www.sitemaps.org/schemas/sitemap/0.9\" xmlns:image=\"urn:image\">\n\
        <url><loc> http://a.org/?x=1&amp;y=2 </loc><image:image><image:loc>http://a.org/i</image:loc></image:image></url>\n\
        <!-- <url><loc>http://a.org/old</loc></url> -->\n\
        <url><loc><!-- new --><![CDATA[http://a.org/b]]></loc></url></urlset>";
    const URLS: [&str; 2] = ["http://a.org/?x=1&y=2", "http://a.org/b"];

    fn gzipped(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn whole(kind: Kind, urls: &[&str]) -> Listing {
        Listing { kind, locations: urls.iter().map(|&url| url.into()).collect(), problems: vec![] }
    }

    #[test]
    fn a_sitemap_reads_the_same_in_each_of_its_forms() {
        let lines = "\u{FEFF}http://a.org/?x=1&y=2\r\n\r\n  http://a.org/b\r\n";
        let utf16 = lines.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [
            XML.into(),
            gzipped(XML.as_bytes()),
            gzipped(&gzipped(XML.as_bytes())),
            lines.into(),
            utf16,
        ] {
            assert_eq!(parse(bytes).unwrap(), whole(Kind::Pages, &URLS));
        }
    }

    #[test]
    fn xml_that_is_not_well_formed_loses_no_location() {
        let warning = "<br />\n<b>Warning</b>: Undefined $a in <b>/srv/x.php</b><br>\n";
        for text in [
            format!("\u{feff}\r\n\u{feff} {XML}"),
            format!("{warning}{XML}{warning}"),
            format!("Deprecated: a < b in x.php on line 3{XML}"),
            XML.replace("<!-- <url>", &format!("{warning}<!--")),
            XML.replace("&amp;", "&"),
            XML.replace("&amp;", "&#038;"),
            XML.replace("&amp;", "&#x26;"),
            XML.replace("?>", "?><?xml-stylesheet href=\"/a.xsl\"?><!DOCTYPE urlset>"),
            XML.replace(" xmlns:image=\"urn:image\"", ""),
            XML.replace("image:", ""),
            XML.replace("<url>", "<url ><link href=\"/de\"/><image><loc>/i</loc></image>"),
            XML.replace("</image:image>", "<title>\u{b}1 < 2&nbsp;<p></title></image:image>"),
            XML.replace("url", "s:url").replace("<loc", "<s:loc").replace("</loc", "</s:loc"),
        ] {
            assert_eq!(parse(text.clone().into()).unwrap(), whole(Kind::Pages, &URLS), "{text}");
        }
    }

    #[test]
    fn a_damaged_sitemap_gives_its_whole_locations_and_says_what_is_wrong() {
        let packed = gzipped(URLS.join("\n").as_bytes());
        for (bytes, problem) in [
            (XML[..XML.len() - 26].into(), "it ends before </urlset>"),
            (packed[..packed.len() - 16].into(), "its gzip is damaged"),
            ([URLS[0].as_bytes(), b"\n/caf\xe9"].concat(), "are not in UTF-8"),
        ] {
            let Listing { locations, problems, .. } = parse(bytes).unwrap();
            assert_eq!(locations, URLS[..1], "{problem}");
            assert!(problems.len() == 1 && problems[0].contains(problem), "{problems:?}");
        }
    }

    #[test]
    fn an_index_lists_sitemaps_and_other_files_are_refused_for_what_they_are() {
        let index = "<sitemapindex><sitemap><loc>1.xml</loc></sitemap></sitemapindex>";
        assert_eq!(parse(index.into()).unwrap(), whole(Kind::Sitemaps, &["1.xml"]));
        assert_eq!(parse("<urlset/>".into()).unwrap(), whole(Kind::Pages, &[]));
        for (text, why) in [
            ("<rss></rss>", "it has no <urlset> or <sitemapindex>"),
            ("<!-- cached -->\n<HTML><a href=\"/\">", "it is a web page"),
            ("File not found.", "it is text with no URL in it"),
            ("\r\n", "it is empty"),
        ] {
            assert_eq!(parse(text.into()).unwrap_err().to_string(), why);
        }
    }
}
