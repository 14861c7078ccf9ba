//! What a check found, and how that is printed.

use std::fmt;

use anstyle::{AnsiColor, Style};
use floodway_overlay::names::NodeId;

use crate::status::Concern;
use crate::text::list;

const WIDTH: usize = 100;
const INDENT: &str = "        ";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Good,
    /// It could not be checked from here.
    Skipped,
    Warning,
    Failure,
}

/// The result of one check. The constructors make sure that every warning and failure has a fix.
#[derive(Clone, Debug)]
pub(crate) struct Finding {
    level: Level,
    nodes: Vec<NodeId>,
    text: String,
    fix: Option<String>,
}

impl Finding {
    pub(crate) fn good(text: impl Into<String>) -> Self {
        Self { level: Level::Good, nodes: Vec::new(), text: text.into(), fix: None }
    }

    pub(crate) fn skipped(text: impl Into<String>) -> Self {
        Self { level: Level::Skipped, ..Self::good(text) }
    }

    pub(crate) fn warning(text: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { level: Level::Warning, fix: Some(fix.into()), ..Self::good(text) }
    }

    pub(crate) fn failure(text: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { level: Level::Failure, ..Self::warning(text, fix) }
    }

    pub(crate) fn at(self, node: &NodeId) -> Self {
        Self { nodes: vec![node.clone()], ..self }
    }

    pub(crate) fn is_failure(&self) -> bool {
        self.level == Level::Failure
    }
}

impl From<&Concern> for Finding {
    fn from(Concern { is_failure, problem, fix }: &Concern) -> Self {
        if *is_failure { Self::failure(problem, fix) } else { Self::warning(problem, fix) }
    }
}

pub(crate) struct Section {
    title: String,
    findings: Vec<Finding>,
}

impl Section {
    /// Merges findings that differ only in their node.
    pub(crate) fn new(title: impl Into<String>, all: Vec<Finding>) -> Self {
        let mut findings: Vec<Finding> = Vec::new();
        for new in all {
            let is_alike = |old: &&mut Finding| {
                (old.level, &old.text, &old.fix) == (new.level, &new.text, &new.fix)
            };
            match findings.iter_mut().find(is_alike) {
                Some(old) => {
                    old.nodes.extend(new.nodes);
                    old.nodes.dedup();
                }
                None => findings.push(new),
            }
        }
        Self { title: title.into(), findings }
    }

    pub(crate) fn count(&self, level: Level) -> usize {
        self.findings.iter().filter(|finding| finding.level == level).count()
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let bold = Style::new().bold();
        writeln!(f, "{bold}{}{bold:#}", self.title)?;
        self.findings.iter().try_for_each(|finding| write!(f, "{finding}"))
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (word, style) = match self.level {
            Level::Good => ("ok", AnsiColor::Green.on_default()),
            Level::Skipped => ("skip", Style::new().dimmed()),
            Level::Warning => ("warn", AnsiColor::Yellow.on_default().bold()),
            Level::Failure => ("FAIL", AnsiColor::Red.on_default().bold()),
        };
        let colon = if self.nodes.is_empty() { "" } else { ": " };
        let text = wrapped(&format!("{}{colon}{}", list(&self.nodes), self.text));
        writeln!(f, "  {style}{word:4}{style:#}  {text}")?;
        let fix = self.fix.iter().map(|fix| wrapped(&format!("Fix: {fix}")));
        fix.into_iter().try_for_each(|fix| writeln!(f, "{INDENT}{fix}"))
    }
}

/// Wraps the text, but never inside backticks, so that a command can be copied. Also replaces
/// control characters, since some of the text comes from servers.
fn wrapped(text: &str) -> String {
    let printable = text.replace(char::is_control, "\u{fffd}");
    let mut is_in_code = false;
    let words = printable.split(|c| {
        is_in_code ^= c == '`';
        c == ' ' && !is_in_code
    });
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match lines.last_mut() {
            Some(line) if INDENT.len() + line.len() + word.len() < WIDTH => {
                line.extend([" ", word])
            }
            _ => lines.push(word.into()),
        }
    }
    lines.join(&format!("\n{INDENT}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_says_each_thing_once_in_lines_that_fit_and_are_safe_to_show() {
        let [a, b] = ["a", "b"].map(|name| name.parse().unwrap());
        let fix = format!("{}`a command` now.", "Run it. ".repeat(10));
        let shut = Finding::failure("shut\u{1b}[2J\n", fix);
        let findings = vec![shut.clone().at(&a), Finding::good("Open."), shut.at(&b)];
        let section = Section::new("Ports", findings);

        let shown = anstream::adapter::strip_str(&section.to_string()).to_string();
        let fix = format!("        Fix:{}", " Run it.".repeat(10));
        let failure = "  FAIL  a, b: shut\u{fffd}[2J\u{fffd}";
        let lines = ["Ports", failure, &fix, "        `a command` now.", "  ok    Open."];
        assert_eq!(Vec::from_iter(shown.lines()), lines);
        assert_eq!(section.count(Level::Failure), 1);
    }
}
