//! The paths that a rule is for, such as `/blog/:year/*`. Matching is one pass, with no
//! backtracking.

use floodway_http::policy::url::{Scheme, host_name};
use percent_encoding::percent_decode_str;

use super::{Rejection, Target, unsupported};
use crate::publish::nfc;

const SPLAT: &str = "splat";

pub(super) struct Pattern {
    /// Set if the rule is written as a full URL.
    origin: Option<(Scheme, String)>,
    /// The text before the first capture.
    prefix: String,
    captures: Vec<Capture>,
}

struct Capture {
    name: String,
    /// A splat takes any text, and is the last capture. A placeholder stays within one segment.
    is_splat: bool,
    /// The text up to the next capture, or to the end.
    then: String,
}

impl Pattern {
    pub(super) fn parse(text: &str) -> Result<Self, Rejection> {
        let (origin, path) = match split_origin(text) {
            Some((_, host, _)) if host_name(host).contains([':', '*']) => {
                return unsupported("a placeholder or `*` in a host name is not supported");
            }
            Some((scheme, host, path)) => (Some((scheme, host_name(host).into_owned())), path),
            None if text.starts_with('/') => (None, text),
            None => return unsupported(format!("{text:?} must begin with `/` or `https://`")),
        };
        if path.contains(['?', '#']) {
            return unsupported("only a path can be matched, and not a query or a fragment");
        }
        if path.split_once('{').is_some_and(|(_, list)| list.contains(',')) {
            return unsupported("a list in braces is not supported, so write a rule for each");
        }
        let (prefix, mut rest) = split_literal(if path.is_empty() { "/" } else { path });
        let mut captures = Vec::<Capture>::new();
        while !rest.is_empty() {
            let is_splat = rest.starts_with('*');
            let name = if is_splat { SPLAT } else { leading_name(&rest[1..]) };
            let (then, after) = split_literal(&rest[if is_splat { 1 } else { 1 + name.len() }..]);
            if captures.last().is_some_and(|last| last.is_splat) {
                return unsupported("a second `*`, or a placeholder after `*`, is not supported");
            }
            if captures.iter().any(|capture| capture.name == name) {
                return unsupported(format!("`:{name}` is in the path twice"));
            }
            let has_another = then.split('/').next().is_some_and(|end| end.contains(':'));
            if !is_splat && (has_another || !after.is_empty() && !then.contains('/')) {
                return unsupported("only one placeholder or `*` can be between two slashes");
            }
            captures.push(Capture { name: name.into(), is_splat, then: decoded(then) });
            rest = after;
        }
        Ok(Self { origin, prefix: decoded(prefix), captures })
    }

    pub(super) fn host(&self) -> Option<&str> {
        self.origin.as_ref().map(|(_, host)| host.as_str())
    }

    /// Its path, if it has no placeholder or splat.
    pub(super) fn literal(&self) -> Option<&str> {
        self.captures.is_empty().then_some(&self.prefix)
    }

    /// The names of its captures, in order.
    pub(super) fn names(&self) -> Vec<&str> {
        self.captures.iter().map(|capture| capture.name.as_str()).collect()
    }

    pub(super) fn is_for_host(&self, target: Target) -> bool {
        self.host().is_none_or(|host| host == target.host)
    }

    pub(super) fn is_for_scheme(&self, target: Target) -> bool {
        self.origin.as_ref().is_none_or(|(scheme, _)| *scheme == target.scheme)
    }

    /// The text of each capture, if `path` matches.
    pub(super) fn capture<'a>(&self, path: &'a str) -> Option<Vec<&'a str>> {
        let (mut rest, mut texts) = (path.strip_prefix(&self.prefix)?, Vec::new());
        for Capture { is_splat, then, .. } in &self.captures {
            let text = if *is_splat {
                rest.strip_suffix(then)?
            } else {
                let (segment, ending) = (first_segment(rest), first_segment(then));
                segment.strip_suffix(ending).filter(|text| !text.is_empty())?
            };
            rest = rest[text.len()..].strip_prefix(then)?;
            texts.push(text);
        }
        rest.is_empty().then_some(texts)
    }
}

/// The scheme, the authority and the rest of an `http` or `https` URL.
pub(super) fn split_origin(url: &str) -> Option<(Scheme, &str, &str)> {
    let (name, rest) = url.split_once("://")?;
    let schemes = [Scheme::Http, Scheme::Https];
    let scheme = schemes.into_iter().find(|scheme| name.eq_ignore_ascii_case(scheme.as_str()))?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    Some((scheme, authority, rest))
}

/// A placeholder's name is a letter, and then letters, digits and underscores.
pub(super) fn leading_name(text: &str) -> &str {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_').unwrap_or(text.len());
    if text.starts_with(|c: char| c.is_ascii_alphabetic()) { &text[..end] } else { "" }
}

/// Returns `text` in the form of a [`Target`]'s path.
pub(super) fn decoded(text: &str) -> String {
    nfc(&percent_decode_str(text).decode_utf8_lossy()).into_owned()
}

/// Splits before the first capture. A placeholder must begin its segment, so that the colon in
/// `/wiki/Special:Search` is text.
fn split_literal(path: &str) -> (&str, &str) {
    let mut colons = path.match_indices("/:").map(|(at, _)| at + 1);
    let placeholder = colons.find(|at| !leading_name(&path[at + 1..]).is_empty());
    path.split_at(placeholder.into_iter().chain(path.find('*')).min().unwrap_or(path.len()))
}

fn first_segment(path: &str) -> &str {
    path.split_once('/').map_or(path, |(first, _)| first)
}
