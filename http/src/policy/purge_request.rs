//! What an HTTP `PURGE` names, in the dialects that plugins for Varnish and nginx speak.
//!
//! A request for a pattern that the pool cannot match is refused. If it were treated as one URL,
//! the sender would believe that old pages are gone while they are still served.

use floodway_overlay::protocol::purge::PurgeTarget;
use http::{HeaderMap, HeaderName};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unsupported {
    /// The pattern is neither a URL nor a prefix.
    Pattern,
    /// A field says what to purge, or how, in a way that is not known here.
    Field,
}

/// `target` is the request's path and query as they were sent.
pub fn targets(target: &str, request: &HeaderMap) -> Result<Vec<PurgeTarget>, Unsupported> {
    if request.keys().any(selects_copies) {
        return Err(Unsupported::Field);
    }
    let method = request.iter().find(|(name, _)| name.as_str().ends_with("purge-method"));
    let method = method.map(|(_, value)| value.as_bytes().to_ascii_lowercase());
    Ok(match method.as_deref() {
        None | Some(b"" | b"default") => vec![by_wildcard(target)?],
        Some(b"regex") => vec![by_regex(&target.replace("%2A", "*").replace("%2a", "*"))?],
        Some(b"exact") => vec![PurgeTarget::Path(target.into())],
        Some(b"page") => match by_wildcard(path_of(target))? {
            PurgeTarget::Path(path) => {
                vec![PurgeTarget::Path(path.clone()), PurgeTarget::Prefix(path + "?")]
            }
            prefix => vec![prefix],
        },
        Some(_) => return Err(Unsupported::Field),
    })
}

/// Whether a field selects what to purge. Examples are `X-Magento-Tags-Pattern`, `X-Purge-Regex`
/// and `xkey`, which come with `PURGE /`.
fn selects_copies(name: &HeaderName) -> bool {
    let selects = |word| matches!(word, "tag" | "tags" | "regex" | "pattern" | "xkey" | "ban");
    let names = ["key", "surrogate-key", "x-invalidate-type", "x-pool", "x-purge-url", "x-url"];
    names.contains(&name.as_str()) || name.as_str().split(['-', '_']).any(selects)
}

fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// A plugin that adds `/.*` to a site's URL may double that URL's last slash.
fn prefix_target(prefix: &str) -> PurgeTarget {
    PurgeTarget::Prefix(
        prefix.strip_suffix('/').filter(|it| it.ends_with('/')).unwrap_or(prefix).into(),
    )
}

/// A `*` at the end stands for anything. Inside a word it is a letter, as in `/wiki/M*A*S*H`.
fn by_wildcard(target: &str) -> Result<PurgeTarget, Unsupported> {
    let prefix = [".*", ".+", "*"].iter().find_map(|anything| target.strip_suffix(anything));
    let rest = prefix.unwrap_or(target);
    let is_in_a_word = |(at, _)| {
        rest[..at].ends_with(char::is_alphanumeric)
            && rest[at + 1..].starts_with(char::is_alphanumeric)
    };
    let has_a_repeat = [".+", "]+"].iter().any(|repeat| path_of(rest).contains(repeat));
    if has_a_repeat || !rest.match_indices('*').all(is_in_a_word) {
        return Err(Unsupported::Pattern);
    }
    Ok(prefix.map_or_else(|| PurgeTarget::Path(rest.into()), prefix_target))
}

/// Plugins append `.*` to a path without escaping it, so a dot within the path is a dot.
fn by_regex(pattern: &str) -> Result<PurgeTarget, Unsupported> {
    let unanchored = pattern.strip_suffix('$').unwrap_or(pattern);
    let prefix = [".*", ".+", "(.*)"].iter().find_map(|anything| unanchored.strip_suffix(anything));
    let prefix = prefix.or_else(|| unanchored.strip_suffix('*').filter(|rest| rest.ends_with('/')));
    let text = literal(prefix.unwrap_or(unanchored)).ok_or(Unsupported::Pattern)?;
    let is_whole_url = prefix.is_none() && unanchored != pattern;
    Ok(if is_whole_url { PurgeTarget::Path(text) } else { prefix_target(&text) })
}

/// Returns the text that a regular expression matches, or `None` if it has an operator.
fn literal(pattern: &str) -> Option<String> {
    // HTTP clients escape the operators that a URL may not hold.
    let upper = pattern.to_ascii_uppercase();
    if ["%5B", "%5C", "%5E", "%7B", "%7C"].iter().any(|operator| upper.contains(operator)) {
        return None;
    }
    let (mut text, mut letters) = (String::new(), pattern.chars());
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => text.push(letters.next().filter(char::is_ascii_punctuation)?),
            '*' | '+' | '?' | '|' | '^' | '$' | '(' | ')' | '[' | ']' | '{' | '}' => return None,
            _ => text.push(letter),
        }
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    const REGEX: &str = "X-Purge-Method: regex";

    #[test]
    fn a_pattern_that_amounts_to_a_url_or_a_prefix_is_carried_out() {
        let (path, prefix) =
            (|it: &str| PurgeTarget::Path(it.into()), |it: &str| PurgeTarget::Prefix(it.into()));
        for (target, fields, wanted) in [
            ("/news?p=1", "X-Purge-Method: default", vec![path("/news?p=1")]),
            ("/wiki/M*A*S*H", "X-Purge-Key: secret", vec![path("/wiki/M*A*S*H")]),
            ("/*", "", vec![prefix("/")]),
            ("/.*", "", vec![prefix("/")]),
            ("/news/20*", "", vec![prefix("/news/20")]),
            ("/*.css", "X-Purge-Method: exact", vec![path("/*.css")]),
            ("/a?b", "X-Purge-Method: page", vec![path("/a"), prefix("/a?")]),
            ("/a/*", "X-Purge-Method: page", vec![prefix("/a/")]),
            ("/a/.+", "", vec![prefix("/a/")]),
            ("/wiki/C++?q=etc.+more", "", vec![path("/wiki/C++?q=etc.+more")]),
            ("/.*", REGEX, vec![prefix("/")]),
            ("//.*", REGEX, vec![prefix("/")]),
            ("/.%2A", REGEX, vec![prefix("/")]),
            ("/*", REGEX, vec![prefix("/")]),
            ("/my.blog/.*$", "X-VC-Purge-Method: Regex", vec![prefix("/my.blog/")]),
            ("/news/(.*)", REGEX, vec![prefix("/news/")]),
            ("/news", REGEX, vec![prefix("/news")]),
            (r"/a\.html\?p=1$", REGEX, vec![path("/a.html?p=1")]),
        ] {
            assert_eq!(targets(target, &head(fields)), Ok(wanted), "{target} {fields}");
        }
    }

    #[test]
    fn any_other_is_refused() {
        for target in
            ["/*.css", "/*/feed/", "/a/.*b", "/*.*", "/**", "/a/*-2026", "/a/*?*", "/[a-z]+"]
        {
            assert_eq!(targets(target, &head("")), Err(Unsupported::Pattern), "{target}");
        }
        for target in [r"/.*\.css$", "/(a|b)/.*", "/a%7cb", r"/\d", "/page/[0-9]+", "/a?", "/ab*"] {
            assert_eq!(targets(target, &head(REGEX)), Err(Unsupported::Pattern), "{target}");
        }
        for fields in [
            "X-Purge-Method: tags",
            "X-Magento-Tags-Pattern: .*",
            "xkey: 1",
            "Surrogate-Key: a",
            "X-Url: /a",
        ] {
            assert_eq!(targets("/", &head(fields)), Err(Unsupported::Field), "{fields}");
        }
    }
}
