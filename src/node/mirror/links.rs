//! Where a page or a style sheet leads.

use floodway_http::policy::privacy::ends_like_a_static_file;
use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};
use serde::{Deserialize, Serialize};
use url::Url;

use super::css;

/// What a URL is to the page that names it. That decides when it is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Page,
    /// What a browser loads with the page: an image, a script, a style sheet or a font.
    Asset,
    /// What a visitor may choose to download or play.
    File,
    Sitemap,
}

impl Kind {
    /// For a URL that a visitor would follow.
    pub(super) fn of_link(url: &Url) -> Self {
        if is_download(url.path()) { Self::File } else { Self::Page }
    }
}

pub(super) type Links = Vec<(Url, Kind)>;

pub(super) const MAX_URL_LENGTH: usize = 2048;
/// Further links of one page or style sheet are ignored.
const MAX_LINKS: usize = 10_000;

pub(super) fn in_css(base: &Url, sheet: &str) -> Links {
    let urls = css::urls(sheet).into_iter();
    urls.filter_map(|url| Some((resolve(base, &url)?, Kind::Asset))).take(MAX_LINKS).collect()
}

pub(super) fn in_html(page: &Url, html: &[u8]) -> Links {
    let (mut links, mut base, mut open) = (Links::new(), None, Vec::new());
    for token in tokens(html) {
        if links.len() >= MAX_LINKS {
            break;
        }
        let against = base.as_ref().unwrap_or(page);
        match token {
            Token::StartTag(tag) if &tag.name[..] == b"base" && base.is_none() => {
                base = attribute(&tag, "href").and_then(|href| resolve(page, href));
            }
            Token::StartTag(tag) => {
                let found = in_tag(&tag).into_iter().take(MAX_LINKS);
                links.extend(found.filter_map(|(url, kind)| Some((resolve(against, url)?, kind))));
                links.extend(
                    attribute(&tag, "style").into_iter().flat_map(|it| in_css(against, it)),
                );
                open = tag.name.to_vec();
            }
            Token::String(text) => match (&open[..], String::from_utf8_lossy(&text)) {
                (b"style", sheet) => links.extend(in_css(against, &sheet)),
                (b"script", script) => links.extend(in_script(against, &script)),
                _ => {}
            },
            Token::EndTag(_) => open.clear(),
            _ => {}
        }
    }
    for (url, kind) in links.iter_mut().filter(|(_, kind)| *kind == Kind::Page) {
        *kind = Kind::of_link(url);
    }
    links
}

/// Also those inside `<noscript>`, which a browser that runs scripts takes for text.
fn tokens(html: &[u8]) -> impl Iterator<Item = Token> {
    fn with_scripting(html: &[u8]) -> impl Iterator<Item = Token> {
        let mut emitter = DefaultEmitter::default();
        emitter.naively_switch_states(true);
        Tokenizer::new_with_emitter(html, emitter).flatten()
    }
    let mut is_in_noscript = false;
    with_scripting(html).flat_map(move |token| match token {
        Token::String(text) if is_in_noscript => with_scripting(&text).take(MAX_LINKS).collect(),
        token => {
            is_in_noscript = matches!(&token, Token::StartTag(tag) if &tag.name[..] == b"noscript");
            vec![token]
        }
    })
}

fn in_tag(tag: &StartTag<()>) -> Vec<(&str, Kind)> {
    let has_rel = |words: &str| {
        let mut rels = attribute(tag, "rel").unwrap_or_default().split_ascii_whitespace();
        rels.any(|rel| words.split(' ').any(|word| word.eq_ignore_ascii_case(rel)))
    };
    let named: &[_] = match &tag.name[..] {
        // Such a link may do more than show a page.
        b"a" | b"area" if has_rel("nofollow") => &[],
        b"a" | b"area" => &[("href", Kind::Page)],
        b"link" if has_rel("stylesheet icon apple-touch-icon manifest preload modulepreload") => {
            &[("href", Kind::Asset)]
        }
        b"link" if has_rel("next prev") || attribute(tag, "hreflang").is_some() => {
            &[("href", Kind::Page)]
        }
        b"iframe" | b"frame" => &[("src", Kind::Page)],
        // Scripts that load images late keep the URL in a `data-` attribute.
        b"img" => {
            &[("src", Kind::Asset), ("data-src", Kind::Asset), ("data-lazy-src", Kind::Asset)]
        }
        b"script" | b"input" | b"track" => &[("src", Kind::Asset)],
        b"image" | b"use" => &[("href", Kind::Asset), ("xlink:href", Kind::Asset)],
        b"video" | b"audio" | b"source" | b"embed" => {
            &[("src", Kind::File), ("poster", Kind::Asset)]
        }
        b"body" | b"table" | b"td" => &[("background", Kind::Asset)],
        b"object" => &[("data", Kind::File)],
        b"meta"
            if attribute(tag, "http-equiv")
                .is_some_and(|it| it.eq_ignore_ascii_case("refresh")) =>
        {
            let target = attribute(tag, "content").and_then(|content| content.split_once('='));
            return Vec::from_iter(
                target.map(|(_, url)| (url.trim_matches([' ', '\'', '"']), Kind::Page)),
            );
        }
        _ => &[],
    };
    let single = named.iter().filter_map(|&(name, kind)| Some((attribute(tag, name)?, kind)));
    let sets =
        ["srcset", "data-srcset", "imagesrcset"].into_iter().filter_map(|it| attribute(tag, it));
    single.chain(sets.flat_map(candidates).map(|url| (url, Kind::Asset))).collect()
}

/// The URLs of a `srcset`. One may have a comma in it, but not at either end.
fn candidates(mut set: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let rest = set.trim_start_matches(|c: char| c == ',' || c.is_ascii_whitespace());
        let (url, after) = rest.split_once(|c: char| c.is_ascii_whitespace()).unwrap_or((rest, ""));
        set = if url.ends_with(',') { after } else { after.split_once(',').map_or("", |it| it.1) };
        Some(url.trim_end_matches(',')).filter(|url| !url.is_empty())
    })
}

/// No script is run. But an import map or a plugin's settings name their files in plain strings.
fn in_script(base: &Url, script: &str) -> Links {
    let strings = script.split(['"', '\'']).map(|text| text.replace("\\/", "/"));
    let rooted =
        strings.filter(|it| ["/", "http://", "https://"].iter().any(|start| it.starts_with(start)));
    let urls =
        rooted.filter(|it| !it.contains([' ', '\n', '{', '*'])).filter_map(|it| resolve(base, &it));
    urls.filter(|url| ends_like_a_static_file(url.path()))
        .map(|url| (url, Kind::File))
        .take(MAX_LINKS)
        .collect()
}

fn is_download(path: &str) -> bool {
    const DOCUMENTS: &str = "csv doc docx epub odp ods odt pdf ppt pptx rtf xls xlsx";
    let ending = path.rsplit_once('.').map_or("", |(_, ending)| ending);
    ends_like_a_static_file(path) || DOCUMENTS.split(' ').any(|it| it.eq_ignore_ascii_case(ending))
}

/// As a browser does it, so that the URL is the one that visitors will ask for.
pub(super) fn resolve(base: &Url, reference: &str) -> Option<Url> {
    let mut url =
        base.join(reference).ok().filter(|url| matches!(url.scheme(), "http" | "https"))?;
    url.set_fragment(None);
    (url.as_str().len() <= MAX_URL_LENGTH).then_some(url)
}

fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<&'a str> {
    str::from_utf8(tag.attributes.get(name.as_bytes())?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(html: &str, wanted: Kind) -> String {
        let links = in_html(&"http://example.org/news/1".parse().unwrap(), html.as_bytes());
        let of_kind = links.iter().filter(|(_, kind)| *kind == wanted);
        Vec::from_iter(of_kind.map(|(url, _)| &url[url::Position::BeforePath..])).join(" ")
    }

    #[test]
    fn links_are_resolved_as_a_browser_does() {
        let html = r#"<A HREF=" 2?a=1&amp;b=2#top "><a href="../Zürich map"><a href=\up><a href="mailto:a@example.org">
            <a href="/cart?add=1" rel="noopener NoFollow"><!-- <a href=/comment> --><a href=plan.PDF>
            <meta http-equiv=Refresh content="0; URL='/moved'"><base href=/b/><base href=/c/><iframe src=x></iframe>"#;
        assert_eq!(found(html, Kind::Page), "/news/2?a=1&b=2 /Z%C3%BCrich%20map /up /moved /b/x");
        assert_eq!(found(html, Kind::File), "/news/plan.PDF");
    }

    #[test]
    fn all_that_a_browser_loads_with_a_page_is_found() {
        let html = r#"<link rel="alternate stylesheet" href=/a.css><link rel=alternate href=/feed><script src=/b.js></script>
            <img src="data:image/gif;base64,AA" data-src=/c.png srcset="/d,1.png 1x,/e.png, /f.png 600w">
            <style>p { background: url(/g.png) }</style><p style="background: url(&quot;/h.png&quot;)">url(/no.png)
            <video src=/film.mp4 poster=/i.jpg></video><svg><use href="/j.svg#pin"/></svg>
            <NoScript><noscript></noscript><noscript><img src=/k.png></noscript><td background=/l.gif>"#;
        let assets =
            "/a.css /b.js /c.png /d,1.png /e.png /f.png /g.png /h.png /i.jpg /j.svg /k.png /l.gif";
        assert_eq!([found(html, Kind::Asset), found(html, Kind::File)], [assets, "/film.mp4"]);
    }

    #[test]
    fn a_page_gives_a_bounded_number_of_urls_of_bounded_length() {
        let html =
            format!("<base href=/{}/>{}", "x".repeat(60_000), "<a href=y>".repeat(2 * MAX_LINKS));
        assert_eq!(found(&html, Kind::Page), vec!["/news/y"; MAX_LINKS].join(" "));
    }

    #[test]
    fn a_script_gives_only_the_files_that_it_names_in_full() {
        let html = r#"<script>s = {"js":"http:\/\/example.org\/emoji.js?ver=6", "ext":".png", "api":"/wp-json/"};
            document.write('<a href="/no">')</script>"#;
        assert_eq!([found(html, Kind::File), found(html, Kind::Page)], ["/emoji.js?ver=6", ""]);
    }
}
