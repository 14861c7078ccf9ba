//! The rules of a release's `_redirects` and `_headers`, in the syntax that Netlify and Cloudflare
//! Pages share. Nothing here does I/O.
//!
//! `redirects` and `headers` each read one file into a `table` of rules. A rule has a `pattern` that
//! matches paths, and may have a `template` that takes what the pattern captured.

#[cfg(any(test, feature = "checks"))]
pub(crate) mod check;
mod headers;
mod pattern;
mod redirects;
mod table;
mod template;
#[cfg(test)]
mod tests;

use std::fmt;

use floodway_http::policy::url::Scheme;
use serde::{Deserialize, Serialize};

pub(super) use self::headers::Overrides;
pub(super) use self::redirects::{Action, Match};
use self::table::Table;
pub(super) use self::template::STRICT;
use super::lookup;

/// The two files as a manifest stores them. They have only the lines that were accepted, so a
/// version that supports more does not change what a stored release serves.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RuleFiles {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub redirects: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub headers: String,
}

/// Both files, ready for matching.
pub struct Rules {
    redirects: Table<redirects::Rule>,
    headers: Table<headers::Rule>,
}

/// A line that will not do what its author expects.
#[derive(Debug)]
pub struct RuleProblem {
    pub file: &'static str,
    pub line: usize,
    /// The line restricts who may see some pages, so going on without it would expose them.
    pub is_fatal: bool,
    message: String,
}

/// What rules are matched against.
#[derive(Clone, Copy)]
pub(super) struct Target<'a> {
    pub scheme: Scheme,
    pub host: &'a str,
    /// Decoded and in NFC. It begins with a slash, and has no empty segments or dot segments.
    pub path: &'a str,
    /// As it was sent.
    pub query: Option<&'a str>,
}

/// Why a line is left out.
#[derive(Debug, thiserror::Error)]
enum Rejection {
    #[error("{0}; the line is left out")]
    Unsupported(String),
    #[error("{0}, so these pages would be open to everyone")]
    AccessControl(String),
}

/// The result of parsing one file.
struct Parsed<T> {
    file: &'static str,
    rules: Table<T>,
    accepted: String,
    problems: Vec<RuleProblem>,
}

const MAX_LINE_BYTES: usize = 8 << 10;

impl RuleFiles {
    pub const REDIRECTS: &str = "_redirects";
    pub const HEADERS: &str = "_headers";
    /// Cloudflare runs this file, or this folder, and does not serve it. It may hold keys.
    pub const WORKER: &str = "_worker.js";

    pub fn is_empty(&self) -> bool {
        self.redirects.is_empty() && self.headers.is_empty()
    }

    /// Returns the supported lines, and every problem. `hosts` are the site's names, and `has_file`
    /// tells which files the release has.
    pub fn check(
        &self,
        hosts: &[&str],
        has_file: impl Fn(&str) -> bool,
    ) -> (Self, Vec<RuleProblem>) {
        let mut redirects = redirects::parse(&self.redirects);
        let mut headers = headers::parse(&self.headers);
        let file = |name: &str| has_file(name).then_some(());
        redirects.review(hosts, |pattern, rule| {
            let is_page = |path: &str| lookup::page_at(path, file).is_some();
            rule.warning(pattern, is_page, |path| lookup::rewrite_to(path, file).is_some())
        });
        headers.review(hosts, |_, _| None);
        let accepted = Self { redirects: redirects.accepted, headers: headers.accepted };
        (accepted, redirects.problems.into_iter().chain(headers.problems).collect())
    }
}

impl Rules {
    pub fn new(files: &RuleFiles) -> Self {
        let redirects = redirects::parse(&files.redirects).rules;
        Self { redirects, headers: headers::parse(&files.headers).rules }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.redirects.entries().is_empty() && self.headers.entries().is_empty()
    }

    /// The first rule of `_redirects` that applies.
    pub(super) fn redirect(&self, target: Target) -> Option<Match> {
        redirects::first_match(&self.redirects, target)
    }

    /// What all the rules of `_headers` that match add up to. A rule that names one of the page's
    /// `other_paths` counts too.
    pub(super) fn headers(&self, target: Target, other_paths: &[String]) -> Overrides {
        headers::overrides(&self.headers, target, other_paths)
    }
}

impl<T> Parsed<T> {
    fn new(file: &'static str) -> Self {
        Self { file, rules: Table::default(), accepted: String::new(), problems: Vec::new() }
    }

    fn note(&mut self, number: usize, line: &str, outcome: Result<(), Rejection>) {
        match outcome {
            Ok(()) => self.accepted.extend([line.trim(), "\n"]),
            Err(why) => self.problems.push(RuleProblem {
                file: self.file,
                line: number,
                is_fatal: matches!(why, Rejection::AccessControl(_)),
                message: why.to_string(),
            }),
        }
    }

    /// Adds a problem for each rule that is valid but has no effect.
    fn review(
        &mut self,
        hosts: &[&str],
        warning: impl Fn(&pattern::Pattern, &T) -> Option<String>,
    ) {
        for entry in self.rules.entries() {
            let message = match entry.pattern.host().filter(|host| !hosts.contains(host)) {
                Some(host) => Some(format!("{host} is not a name of the site, so nothing matches")),
                None => warning(&entry.pattern, &entry.rule),
            };
            let (file, line) = (self.file, entry.line);
            let problem = |message| RuleProblem { file, line, is_fatal: false, message };
            self.problems.extend(message.map(problem));
        }
        self.problems.sort_by_key(|problem| problem.line);
    }
}

impl fmt::Display for RuleProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.message)
    }
}

/// The lines that are neither blank nor comments, with their numbers.
fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let is_a_rule = |line: &str| !line.is_empty() && !line.starts_with('#');
    (1..).zip(text.lines()).filter(move |(_, line)| is_a_rule(line.trim()))
}

fn check_text(line: &str) -> Result<(), Rejection> {
    if line.len() > MAX_LINE_BYTES {
        unsupported(format!("it is longer than {MAX_LINE_BYTES} bytes"))
    } else if line.contains(char::REPLACEMENT_CHARACTER) {
        unsupported("it is not in UTF-8")
    } else if line.contains(|c: char| c.is_control() && c != '\t') {
        unsupported("it has a control character")
    } else {
        Ok(())
    }
}

fn unsupported<T>(why: impl Into<String>) -> Result<T, Rejection> {
    Err(Rejection::Unsupported(why.into()))
}
