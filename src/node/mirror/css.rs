//! The URLs in a style sheet: each `url()`, and each string after `@import` or in an `image-set()`.

use cssparser::{ParseError, Parser, Token};

/// Real sheets nest a few levels, and each level takes stack.
const MAX_NESTING: usize = 32;

pub(super) fn urls(sheet: &str) -> Vec<String> {
    let mut urls = Vec::new();
    collect(&mut Parser::new(sheet), false, 0, &mut urls);
    urls
}

fn collect(
    parser: &mut Parser<'_>,
    are_strings_urls: bool,
    nesting: usize,
    urls: &mut Vec<String>,
) {
    let mut is_import = false;
    while let Ok(token) = parser.next().cloned() {
        let inside = match &token {
            Token::UnquotedUrl(url) => Err(Some(url)),
            Token::QuotedString(url) if are_strings_urls || is_import => Err(Some(url)),
            Token::Function(name) => {
                let name = name.to_ascii_lowercase();
                Ok(name == "url" || name.ends_with("image-set"))
            }
            Token::CurlyBracketBlock | Token::ParenthesisBlock => Ok(false),
            _ => Err(None),
        };
        match inside {
            Ok(are_urls) if nesting < MAX_NESTING => drop(parser.parse_nested_block(|block| {
                collect(block, are_urls, nesting + 1, urls);
                Ok::<_, ParseError<()>>(())
            })),
            Ok(_) => {}
            Err(url) => urls.extend(url.map(ToString::to_string)),
        }
        is_import = matches!(token, Token::AtKeyword(name) if name.eq_ignore_ascii_case("import"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_url_is_found_and_nothing_else() {
        let sheet = r#"@import "a.css"; @IMPORT url(b.css) print; /* url(no.png) */
            @media (min-width: 1px) { p::after { content: "url(no.png)"; background: URL( 'c d.png' ) } }
            @font-face { src: url(e\(1\).woff2) format("woff2") }
            i { background: -webkit-image-set("f.png" 1x, url(g.png) 2x type("image/png")) }"#;
        assert_eq!(urls(sheet), ["a.css", "b.css", "c d.png", "e(1).woff2", "f.png", "g.png"]);
    }

    #[test]
    fn endless_nesting_takes_no_stack() {
        assert_eq!(urls(&format!("a{{b:url(x)}}{}", "(".repeat(100_000))), ["x"]);
    }
}
