//! Finds the locations in a sitemap's XML.
//!
//! Sites often serve XML that is not well formed: a PHP warning before it, a bare `&`, a prefix
//! that was never declared, a missing end. An XML parser must reject the whole of such a file, so
//! this reads only as much of the syntax as it takes to find each entry's own `<loc>`.

use super::{Kind, Listing};

enum Token<'a> {
    /// With the element's name, and whether it is empty, as `<loc/>` is.
    Open(&'a str, bool),
    Close(&'a str),
    Text(&'a str),
    Cdata(&'a str),
}

/// Returns `None` if the text has no `<urlset>` or `<sitemapindex>`.
pub(super) fn parse(mut text: &str) -> Option<Listing> {
    let mut tokens = std::iter::from_fn(|| next_token(&mut text));
    let (root, is_empty, kind, entry) = tokens.find_map(|token| {
        let Token::Open(name, is_empty) = token else { return None };
        match name.rsplit(':').next()? {
            "urlset" => Some((name, is_empty, Kind::Pages, "url")),
            "sitemapindex" => Some((name, is_empty, Kind::Sitemaps, "sitemap")),
            _ => None,
        }
    })?;
    let mut listing = Listing { kind, locations: Vec::new(), problems: Vec::new() };
    if is_empty {
        return Some(listing);
    }
    let prefix = &root[..root.find(':').map_or(0, |colon| colon + 1)];
    let is = |name: &str, wanted| name.strip_prefix(prefix) == Some(wanted);
    // Counted within the entry, since its images and videos have locations that lie deeper.
    let (mut depth, mut location) = (None::<usize>, None::<String>);
    for token in tokens {
        match token {
            Token::Close(name) if name == root => return Some(listing),
            Token::Open(_, true) => {}
            Token::Open(name, _) if is(name, entry) && depth.is_none_or(|depth| depth == 0) => {
                depth = Some(0);
            }
            Token::Close(name) if is(name, entry) => (depth, location) = (None, None),
            Token::Open(name, _) => {
                location = (depth == Some(0) && is(name, "loc")).then(String::new);
                depth = depth.map(|depth| depth + 1);
            }
            Token::Close(_) => {
                listing.locations.extend(location.take().map(|it| it.trim().to_owned()));
                depth = depth.map(|depth| depth.saturating_sub(1));
            }
            Token::Text(text) => location.iter_mut().for_each(|it| push_unescaped(it, text)),
            Token::Cdata(text) => location.iter_mut().for_each(|it| it.push_str(text)),
        }
    }
    listing.problems.push(format!("it ends before </{root}>"));
    Some(listing)
}

/// Takes one token off the front of `rest`. Markup that is never closed ends the text.
fn next_token<'a>(rest: &mut &'a str) -> Option<Token<'a>> {
    let (token, after) = if let Some(comment) = rest.strip_prefix("<!--") {
        (Token::Text(""), comment.split_once("-->")?.1)
    } else if let Some(section) = rest.strip_prefix("<![CDATA[") {
        section.split_once("]]>").map(|(text, after)| (Token::Cdata(text), after))?
    } else if let Some(markup) = rest.strip_prefix('<') {
        let (inside, after) = markup.split_at(markup.find(['<', '>'])?);
        let name = inside.split(|c: char| c.is_whitespace()).next().unwrap_or_default();
        match after.strip_prefix('>') {
            // A `<` that should have been escaped.
            None => (Token::Text(&rest[..1 + inside.len()]), after),
            Some(after) if name.starts_with(['?', '!']) => (Token::Text(""), after),
            Some(after) => match name.strip_prefix('/') {
                Some(name) => (Token::Close(name), after),
                None => (Token::Open(name.trim_end_matches('/'), inside.ends_with('/')), after),
            },
        }
    } else {
        let (text, after) = rest.split_at(rest.find('<')?);
        (Token::Text(text), after)
    };
    *rest = after;
    Some(token)
}

/// An `&` that begins no reference (XML 1.0 §4.1) stands for itself.
fn push_unescaped(location: &mut String, text: &str) {
    let mut pieces = text.split('&');
    location.extend(pieces.next());
    for piece in pieces {
        let reference =
            piece.split_once(';').and_then(|(name, rest)| Some((character(name)?, rest)));
        let (first, rest) = reference.unwrap_or(('&', piece));
        location.push(first);
        location.push_str(rest);
    }
}

fn character(reference: &str) -> Option<char> {
    Some(match reference {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "apos" => '\'',
        _ => {
            let number = reference.strip_prefix('#')?;
            let (digits, radix) = number.strip_prefix('x').map_or((number, 10), |hex| (hex, 16));
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
        }
    })
}
