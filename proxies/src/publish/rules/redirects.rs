//! `_redirects`: a source, a destination and perhaps a status on each line.
//!
//! Where Netlify and Cloudflare differ this follows Netlify, whose syntax can express either
//! behaviour: the default status is 301, and a file shadows a rule unless that is forced.

use floodway_http::policy::url::host_name;
use http::StatusCode;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::pattern::{Pattern, decoded, leading_name, split_origin};
use super::table::{Entry, Table};
use super::template::{IN_PATH, STRICT, Template};
use super::{Parsed, Rejection, RuleFiles, Target, check_text, lines, unsupported};

const STATUSES: [u16; 11] = [200, 301, 302, 303, 307, 308, 403, 404, 410, 451, 503];

/// What a destination cannot hold unescaped, besides all that is not ASCII. Browsers read a
/// backslash as a slash.
const NOT_IN_A_URL: &AsciiSet = &CONTROLS.add(b'\\').add(b'"').add(b'<').add(b'>');

pub(super) struct Rule {
    status: StatusCode,
    is_forced: bool,
    /// The destination's scheme and authority, or nothing. No capture can be put here.
    origin: String,
    path: Template,
    query: Option<Template>,
    fragment: Option<Template>,
}

/// A rule, as it applies to one request.
pub(in crate::publish) struct Match {
    pub action: Action,
    pub status: StatusCode,
    /// The rule applies even where the release has a file.
    pub is_forced: bool,
    /// The rule names exactly this path.
    pub is_literal: bool,
}

pub(in crate::publish) enum Action {
    /// With the value of `Location`.
    Redirect(String),
    /// Serves the file at this decoded path.
    Rewrite(String),
}

pub(super) fn parse(text: &str) -> Parsed<Rule> {
    let mut parsed = Parsed::new(RuleFiles::REDIRECTS);
    for (number, line) in lines(text) {
        let words = Vec::from_iter(line.split_whitespace().take_while(|it| !it.starts_with('#')));
        let outcome = parse_line(&words)
            .and_then(|(pattern, rule)| parsed.rules.push(number, pattern.into(), rule))
            .map_err(|why| match why {
                Rejection::Unsupported(why) if hides_files(&words) => Rejection::AccessControl(why),
                why => why,
            });
        parsed.note(number, &words.join(" "), outcome);
    }
    parsed
}

/// Whether a line has a forced 4xx status, which keeps visitors from files that are there.
fn hides_files(words: &[&str]) -> bool {
    let mut statuses = (0..words.len()).filter_map(|at| read_status(&words[at..]));
    statuses.any(|(status, is_forced)| is_forced && status.is_client_error())
}

/// Reads the first of `words` as a status. Also returns whether it is forced by a `!`, which may be
/// part of that word or the next word.
fn read_status(words: &[&str]) -> Option<(StatusCode, bool)> {
    let (word, rest) = words.split_first()?;
    let (code, is_forced) = match word.strip_suffix('!') {
        Some(code) => (code, true),
        None => (*word, rest.first() == Some(&"!")),
    };
    Some((code.parse().ok()?, is_forced))
}

fn parse_line(words: &[&str]) -> Result<(Pattern, Rule), Rejection> {
    if words.iter().skip(2).any(|word| word.to_ascii_lowercase().starts_with("role=")) {
        return Err(Rejection::AccessControl("`Role` is not supported".into()));
    }
    check_text(&words.join(" "))?;
    let is_a_condition =
        |word: &&&str| word.split_once('=').is_some_and(|(name, _)| !name.contains(['/', '?']));
    if let Some(word) = words.iter().skip(1).find(is_a_condition) {
        return unsupported(format!("conditions such as {word:?} are not supported"));
    }
    let (source, destination, status_words) = match *words {
        [source, destination] => (source, destination, &["301"][..]),
        [source, destination, _] | [source, destination, _, "!"] => {
            (source, destination, &words[2..])
        }
        _ => return unsupported("write a source, a destination and a status, and a space as %20"),
    };
    let status = read_status(status_words).filter(|(code, _)| STATUSES.contains(&code.as_u16()));
    let Some((status, is_forced)) = status else {
        return unsupported(format!("the status {:?} is not one of {STATUSES:?}", status_words[0]));
    };
    let pattern = Pattern::parse(source)?;
    let rule = Rule::new(destination, &pattern.names(), status, is_forced)?;
    Ok((pattern, rule))
}

pub(super) fn first_match(rules: &Table<Rule>, target: Target) -> Option<Match> {
    // A trailing slash makes no difference, so `/news/*` also matches `/news`.
    let path = target.path;
    let other = path.strip_suffix('/').map_or_else(|| format!("{path}/"), String::from);
    let capture = |pattern: &Pattern| pattern.capture(path).or_else(|| pattern.capture(&other));
    rules.matches(path, capture).find_map(|(Entry { pattern, rule, .. }, captures)| {
        if !pattern.is_for_host(target) || !pattern.is_for_scheme(target) {
            return None;
        }
        let (action, is_literal) = (rule.action(&captures, target)?, captures.is_empty());
        Some(Match { action, status: rule.status, is_forced: rule.is_forced, is_literal })
    })
}

impl Rule {
    fn new(
        destination: &str,
        names: &[&str],
        status: StatusCode,
        is_forced: bool,
    ) -> Result<Self, Rejection> {
        let url = utf8_percent_encode(destination, NOT_IN_A_URL).to_string();
        let (origin, rest) = match split_origin(&url) {
            Some(_) if !status.is_redirection() => {
                return unsupported(format!(
                    "with status {} the destination must be a file, as proxying is not supported",
                    status.as_u16()
                ));
            }
            Some((_, authority, _)) if !is_plain_host(authority) => {
                return unsupported("the destination's host must be ASCII, with no placeholder");
            }
            Some((_, _, rest)) => (&url[..url.len() - rest.len()], rest),
            None if url.starts_with('/') && !url.starts_with("//") => ("", &*url),
            None if !status.is_redirection() && !url.contains("//") => ("", &*url),
            None => return unsupported(format!("{destination:?} must be a path or a full URL")),
        };
        let (rest, fragment) = split_off(rest, '#');
        let (path, query) = split_off(rest, '?');
        let path = format!("/{}", path.strip_prefix('/').unwrap_or(path));
        let template = |text: &str| Template::parse(text, names);
        let (path, query, fragment) =
            (template(&path), query.map(template), fragment.map(template));
        if let Some(name) =
            path.texts().chain(query.iter().flat_map(Template::texts)).find_map(unknown_placeholder)
        {
            return unsupported(format!("the source has nothing for `:{name}`"));
        }
        Ok(Self { status, is_forced, origin: origin.into(), path, query, fragment })
    }

    /// `None` if the rule cannot apply to this request after all.
    fn action(&self, captures: &[&str], target: Target) -> Option<Action> {
        let path = self.path.expand(captures, IN_PATH)?;
        // With `/go* /docs/:splat`, the path `/go../admin` would lead out of `/docs`.
        if !captures.is_empty() && decoded(&path).split('/').any(|segment| segment == "..") {
            return None;
        }
        if !self.status.is_redirection() {
            return Some(Action::Rewrite(decoded(&path)));
        }
        let query = match &self.query {
            Some(query) => Some(query.expand(captures, STRICT)?),
            None => target.query.map(String::from),
        };
        // A rule that adds a trailing slash also matches its own destination, and would loop.
        if self.stays_on_host(target)
            && decoded(&path) == target.path
            && query.as_deref() == target.query
        {
            return None;
        }
        let mut location = format!("{}{path}", self.origin);
        location.extend(query.map(|query| format!("?{query}")));
        if let Some(fragment) = &self.fragment {
            location.extend(["#", &fragment.expand(captures, STRICT)?]);
        }
        Some(Action::Redirect(location))
    }

    fn stays_on_host(&self, target: Target) -> bool {
        split_origin(&self.origin).is_none_or(|(scheme, authority, _)| {
            scheme == target.scheme && authority.eq_ignore_ascii_case(target.host)
        })
    }

    /// Returns why the rule will have no effect, given which paths have a file and which can be the
    /// destination of a rewrite.
    pub(super) fn warning(
        &self,
        pattern: &Pattern,
        is_served: impl Fn(&str) -> bool,
        is_a_destination: impl Fn(&str) -> bool,
    ) -> Option<String> {
        let status = self.status.as_u16();
        if let Some(path) = pattern.literal().filter(|path| !self.is_forced && is_served(path)) {
            return Some(format!(
                "the file at {path:?} is served instead; to force the rule, end it with `{status}!`"
            ));
        }
        // Such as `/.netlify/functions/:splat`. Dot files are not published.
        let is_hidden =
            |start: &&str| start.starts_with("/.") && !start.starts_with("/.well-known");
        let path = self.path.literal().or_else(|| self.path.texts().next().filter(is_hidden));
        let path = decoded(path.filter(|_| self.status == StatusCode::OK)?);
        (!is_a_destination(&path)).then(|| format!("the folder has no file for {path:?}"))
    }
}

fn split_off(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// A name or an address, with or without a port.
fn is_plain_host(authority: &str) -> bool {
    let host = host_name(authority);
    let is_in_a_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(is_in_a_name),
    }
}

/// A name that stands where only a placeholder would: at the start of a segment or of a value.
fn unknown_placeholder(text: &str) -> Option<&str> {
    let starts = text.match_indices("/:").chain(text.match_indices("=:"));
    starts.map(|(at, _)| leading_name(&text[at + 2..])).find(|name| !name.is_empty())
}
