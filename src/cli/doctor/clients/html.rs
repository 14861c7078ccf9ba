//! What a browser would find in a page: its links, its parts and its forms.

use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};
use url::Url;

/// A shorter value is too easy to guess to be a session's or a form's.
pub(crate) const SHORTEST_SECRET: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct Html {
    /// Without those marked `nofollow`, which may do more than show a page.
    pub(crate) links: Vec<Url>,
    /// Links whose URL suggests a sign-in page, marked or not.
    pub(crate) sign_in_links: Vec<Url>,
    /// Scripts and style sheets.
    pub(crate) assets: Vec<Url>,
    /// Where the forms with `method=post` are sent.
    pub(crate) forms: Vec<Url>,
    /// The values of hidden fields that are long enough to be tokens.
    pub(crate) tokens: Vec<String>,
}

impl Html {
    pub(crate) fn parse(page: &Url, body: &[u8]) -> Self {
        let (mut html, mut base, mut emitter) =
            (Self::default(), page.clone(), DefaultEmitter::default());
        emitter.naively_switch_states(true);
        for token in Tokenizer::new_with_emitter(body, emitter).flatten() {
            let Token::StartTag(tag) = token else { continue };
            let url = |name| {
                let mut url = base.join(attribute(&tag, name)?).ok()?;
                url.set_fragment(None);
                Some(url)
            };
            match &tag.name[..] {
                b"base" => base = url("href").unwrap_or(base),
                b"a" => match url("href") {
                    Some(link) if is_sign_in(&link) => html.sign_in_links.push(link),
                    link => html.links.extend(link.filter(|_| !has_word(&tag, "rel", "nofollow"))),
                },
                b"script" => html.assets.extend(url("src")),
                b"link" if has_word(&tag, "rel", "stylesheet") => html.assets.extend(url("href")),
                b"form" if has_word(&tag, "method", "post") => {
                    html.forms.push(url("action").unwrap_or_else(|| page.clone()));
                }
                b"input" if has_word(&tag, "type", "hidden") => {
                    let value = attribute(&tag, "value").filter(|it| it.len() >= SHORTEST_SECRET);
                    html.tokens.extend(value.map(String::from));
                }
                _ => {}
            }
        }
        html
    }
}

fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<&'a str> {
    str::from_utf8(tag.attributes.get(name.as_bytes())?).ok()
}

fn has_word(tag: &StartTag<()>, name: &str, word: &str) -> bool {
    attribute(tag, name)
        .is_some_and(|words| words.split_whitespace().any(|it| it.eq_ignore_ascii_case(word)))
}

fn is_sign_in(link: &Url) -> bool {
    let target = link[url::Position::BeforePath..].to_ascii_lowercase().replace(['-', '_'], "");
    ["login", "signin"].iter().any(|word| target.contains(word))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_read_as_a_browser_reads_it() {
        let body = r#"<A HREF=news#top>News</a> <a href="/?a=1&amp;b=2"> <a rel="x nofollow" href=/buy>
            <!-- <a href=/old> --> <script src=//cdn.test/a.js>"<a href=/text>"</script>
            <link rel=icon href=a.ico><link rel=StyleSheet href=a.css> <a href=/user/sign_in>
            <form action=/search></form><form method=POST></form>"#;
        let html = Html::parse(&"https://example.org/en/".parse().unwrap(), body.as_bytes());
        let shown = |urls: &[Url]| {
            Vec::from_iter(urls.iter().map(Url::as_str))
                .join(" ")
                .replace("https://example.org", "")
        };
        assert_eq!(
            [&html.links, &html.sign_in_links, &html.assets, &html.forms].map(|urls| shown(urls)),
            ["/en/news /?a=1&b=2", "/user/sign_in", "https://cdn.test/a.js /en/a.css", "/en/"]
        );
    }
}
