//! `_headers`: a path, and under it the headers to attach, or with `!` to detach.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use http::header::{REFRESH, VARY};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::pattern::{Pattern, split_origin};
use super::table::Table;
use super::template::{STRICT, Template};
use super::{Parsed, Rejection, RuleFiles, Target, check_text, lines, unsupported};

/// The most different names in the file, and so also in any one response.
pub(super) const MAX_HEADERS: usize = 100;
/// The most bytes of one header's values when they are joined.
const MAX_VALUE_BYTES: usize = 32 << 10;

/// Headers whose values are independent of each other, so those of several paths add up.
const ADDITIVE: [&str; 3] = ["link", "vary", "x-robots-tag"];

/// One line under a path.
pub(super) struct Rule {
    name: HeaderName,
    /// `None` detaches the header.
    value: Option<Template>,
}

/// The headers that take the place of a response's own. A header with no values is removed.
#[derive(Default)]
pub(in crate::publish) struct Overrides(Vec<(HeaderName, Vec<String>)>);

pub(super) fn parse(text: &str) -> Parsed<Rule> {
    let (mut parsed, mut names) = (Parsed::new(RuleFiles::HEADERS), HashSet::default());
    // `None` under a path that was left out, whose headers must not join the path before it.
    let mut current = None;
    for (number, line) in lines(text) {
        let outcome = if is_a_path(line) {
            current = None;
            parse_path(line.trim()).map(|pattern| current = Some(Arc::new(pattern)))
        } else {
            parse_header(line.trim(), current.as_ref(), &mut names)
                .and_then(|(pattern, rule)| parsed.rules.push(number, pattern, rule))
        };
        parsed.note(number, line, outcome);
    }
    parsed
}

/// Netlify and Cloudflare do not need headers to be indented. An unindented line that is no header
/// is taken for a mistyped path.
fn is_a_path(line: &str) -> bool {
    let text = line.trim();
    let has_a_name = text.split_once(':').is_some_and(|(name, _)| header_name(name).is_ok());
    let is_a_header = line.starts_with(char::is_whitespace) || text.starts_with('!') || has_a_name;
    text.starts_with(['/', '*']) || split_origin(text).is_some() || !is_a_header
}

fn parse_path(text: &str) -> Result<Pattern, Rejection> {
    check_text(text)?;
    let mut words = text.split_whitespace();
    let pattern = Pattern::parse(words.next().unwrap_or_default())?;
    if words.next().is_some_and(|word| !word.starts_with('#')) {
        return unsupported("a path must be alone on its line, with any space in it as %20");
    }
    Ok(pattern)
}

/// `names` are those of the headers so far.
fn parse_header(
    line: &str,
    pattern: Option<&Arc<Pattern>>,
    names: &mut HashSet<HeaderName>,
) -> Result<(Arc<Pattern>, Rule), Rejection> {
    let (written, value) = match (line.strip_prefix('!'), line.split_once(':')) {
        (Some(name), _) => (name.trim(), None),
        (None, Some((name, value))) => (name.trim(), Some(value.trim())),
        (None, None) => return unsupported("write a header as `Name: value`"),
    };
    let name = header_name(written)?;
    if name == "basic-auth" && value.is_some() {
        return Err(Rejection::AccessControl("`Basic-Auth` is not supported".into()));
    }
    check_text(line)?;
    if let Some(why) = why_refused(&name) {
        return unsupported(format!("`{written}` is refused, because {why}"));
    }
    let Some(pattern) = pattern else {
        return unsupported("it is not under a supported path");
    };
    let value = value.map(|value| Template::parse(value, &pattern.names()));
    if name == REFRESH && value.as_ref().is_some_and(|value| value.literal().is_none()) {
        return unsupported("a placeholder in `Refresh` would let a link choose where it leads");
    }
    if names.len() == MAX_HEADERS && !names.contains(&name) {
        return unsupported(format!("the file has more than {MAX_HEADERS} different headers"));
    }
    names.insert(name.clone());
    Ok((pattern.clone(), Rule { name, value }))
}

/// The line itself is not quoted, since it may hold a password.
fn header_name(text: &str) -> Result<HeaderName, Rejection> {
    text.trim().parse().or_else(|_| unsupported("it does not begin with a header's name"))
}

fn why_refused(name: &HeaderName) -> Option<&'static str> {
    Some(match name.as_str() {
        "content-length" | "content-encoding" | "content-range" | "transfer-encoding"
        | "trailer" => "it says how the body is sent",
        "connection" | "keep-alive" | "te" | "upgrade" | "alt-svc" => "it is about the connection",
        name if name.starts_with("proxy-") => "it is about the connection",
        "set-cookie" | "set-cookie2" => "every visitor would get the same cookie",
        "location" => "redirects belong in `_redirects`",
        "accept-ranges" | "age" | "cache-status" | "date" | "etag" => "the pool sets it",
        name if name.starts_with("floodway-") => "the pool sets it",
        _ => return None,
    })
}

pub(super) fn overrides(rules: &Table<Rule>, target: Target, other_paths: &[String]) -> Overrides {
    let mut matches =
        Vec::from_iter(rules.matches(target.path, |pattern| pattern.capture(target.path)));
    matches.extend(other_paths.iter().flat_map(|path| rules.matches(path, |_| None)));
    matches.retain(|(entry, _)| entry.pattern.is_for_host(target));
    matches.sort_by_key(|(entry, _)| entry.line);

    let (mut overrides, mut last_set_by) = (Overrides::default(), HashMap::default());
    for (entry, captures) in matches {
        let (name, path) = (&entry.rule.name, Arc::as_ptr(&entry.pattern));
        let values = overrides.values(name);
        if last_set_by.insert(name, path) != Some(path) && !ADDITIVE.contains(&name.as_str()) {
            values.clear();
        }
        let Some(template) = &entry.rule.value else {
            values.clear();
            continue;
        };
        let Some(value) = template.expand(&captures, STRICT) else { continue };
        let joined: usize = values.iter().chain([&value]).map(|it| it.len() + ", ".len()).sum();
        // A browser refuses `Access-Control-Allow-Origin: *, *`.
        if joined <= MAX_VALUE_BYTES && !values.contains(&value) {
            values.push(value);
        }
    }
    overrides
}

impl Overrides {
    fn values(&mut self, name: &HeaderName) -> &mut Vec<String> {
        let position = self.0.iter().position(|(other, _)| other == name).unwrap_or_else(|| {
            self.0.push((name.clone(), Vec::new()));
            self.0.len() - 1
        });
        &mut self.0[position].1
    }

    pub(in crate::publish) fn leave_alone(&mut self, names: &[HeaderName]) {
        self.0.retain(|(name, _)| !names.contains(name));
    }

    pub(in crate::publish) fn apply(&self, headers: &mut HeaderMap) {
        for (name, values) in &self.0 {
            // Without the response's own `Vary`, a cache would give its coding to every visitor.
            if name != VARY {
                headers.remove(name);
            }
            if !values.is_empty()
                && let Ok(value) = HeaderValue::try_from(values.join(", ").into_bytes())
            {
                headers.append(name, value);
            }
        }
    }

    /// A hash that changes whenever the overrides' effect does. `None` if there are no overrides.
    pub(in crate::publish) fn digest(&self) -> Option<blake3::Hash> {
        (!self.0.is_empty()).then(|| {
            let mut hasher = blake3::Hasher::new();
            for (name, values) in &self.0 {
                hasher.update(name.as_ref());
                values.iter().for_each(|value| _ = hasher.update(b"\0").update(value.as_bytes()));
                hasher.update(b"\n");
            }
            hasher.finalize()
        })
    }
}
