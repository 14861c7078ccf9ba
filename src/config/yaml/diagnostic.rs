//! Errors and warnings about a pool file, and how they are shown.

use std::fmt::{self, Write};
use std::path::{Path, PathBuf};

use super::tree::{self, EntryId};

pub(crate) type Result<T, E = Diagnostic> = std::result::Result<T, E>;

/// Characters of a line to show on either side of the position. JSON may be one long line.
const CONTEXT: usize = 70;

/// A problem and its likely fix. Its line is looked up only when it is rendered.
#[derive(Debug)]
pub(crate) struct Diagnostic {
    location: Location,
    problem: String,
    fix: String,
}

#[derive(Debug)]
enum Location {
    WholeFile,
    Entry(EntryId),
    Text(Position),
    /// In a file that the pool file names.
    OtherFile(Box<RenderedDiagnostic>),
}

/// Lines and characters, counted from 1.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Position {
    pub(crate) line: usize,
    pub(crate) column: usize,
}

impl From<yaml_serde::Location> for Position {
    fn from(location: yaml_serde::Location) -> Self {
        Self { line: location.line(), column: location.column() }
    }
}

impl Diagnostic {
    pub(crate) fn in_file(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { location: Location::WholeFile, problem: problem.into(), fix: fix.into() }
    }

    pub(crate) fn in_entry(id: EntryId, problem: String, fix: impl Into<String>) -> Self {
        Self { location: Location::Entry(id), problem, fix: fix.into() }
    }

    pub(crate) fn at(position: Position, problem: impl Into<String>, fix: &str) -> Self {
        Self { location: Location::Text(position), problem: problem.into(), fix: fix.into() }
    }

    /// Adds a second possible fix.
    pub(crate) fn with_alternative(self, fix: &str) -> Self {
        Self { fix: format!("{} {fix}", self.fix), ..self }
    }

    /// Marks the position as being in `file`, which holds `text`, and not in the pool file.
    pub(crate) fn in_other_file(self, file: &Path, text: &str) -> Self {
        let (problem, fix) = (self.problem.clone(), self.fix.clone());
        Self { location: Location::OtherFile(self.render(file, text).into()), problem, fix }
    }

    /// `text` is the content of `file`.
    pub(crate) fn render(self, file: &Path, text: &str) -> RenderedDiagnostic {
        let position = match self.location {
            Location::WholeFile => None,
            Location::Entry(id) => tree::locate(text, id),
            Location::Text(position) => Some(position),
            Location::OtherFile(rendered) => {
                return RenderedDiagnostic { fix: self.fix, ..*rendered };
            }
        };
        let excerpt = position.and_then(|position| Excerpt::of(text, position));
        RenderedDiagnostic { file: file.into(), excerpt, problem: self.problem, fix: self.fix }
    }
}

/// An error or a warning as the operator reads it. With `{:#}` it is one line, for a log.
#[derive(Clone, Debug)]
pub(crate) struct RenderedDiagnostic {
    file: PathBuf,
    excerpt: Option<Excerpt>,
    problem: String,
    fix: String,
}

#[derive(Clone, Debug)]
struct Excerpt {
    line: usize,
    before: String,
    after: String,
}

impl Excerpt {
    fn of(text: &str, position: Position) -> Option<Self> {
        // The parser may stop past the last line.
        let (line, content) = (1..=position.line).zip(text.lines()).last()?;
        let content: Vec<char> = hide_webhook(content).chars().collect();
        let column = if line == position.line { position.column - 1 } else { usize::MAX };
        let (before, after) = content.split_at(column.min(content.len()));
        let cut = |part: &[char]| if part.len() > CONTEXT { "…" } else { "" };
        let near_before = String::from_iter(&before[before.len().saturating_sub(CONTEXT)..]);
        let near_after = String::from_iter(after.iter().take(CONTEXT));
        Some(Self {
            line,
            before: format!("{}{near_before}", cut(before)),
            after: format!("{near_after}{}", cut(after)),
        })
    }
}

/// Replaces with stars whatever looks like a URL after `notify`, `url`, or a misspelling of either.
///
/// A webhook's URL is its password, and messages get pasted into public places.
fn hide_webhook(line: &str) -> String {
    let is_separator = |c: char| c.is_whitespace() || "{}[],'\"".contains(c);
    let mut follows_key = false;
    let hide = |piece: &str| {
        let (word, separator) = piece.split_at(piece.trim_end_matches(is_separator).len());
        let key = word.split(':').next().unwrap_or_default();
        follows_key |= did_you_mean(key, ["notify", "url"]).is_some();
        if follows_key && word.contains('/') {
            "*".repeat(word.chars().count()) + separator
        } else {
            piece.into()
        }
    };
    line.split_inclusive(is_separator).map(hide).collect()
}

impl RenderedDiagnostic {
    pub(crate) fn file(&self) -> &Path {
        &self.file
    }

    pub(crate) fn problem_and_fix(&self) -> String {
        format!("{}\n  {}", Printable(&self.problem), Printable(&self.fix))
    }
}

impl fmt::Display for RenderedDiagnostic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (file, problem) = (self.file.display(), Printable(&self.problem));
        if f.alternate() {
            let line = self.excerpt.as_ref().map(|excerpt| format!(":{}", excerpt.line));
            return write!(
                f,
                "{file}{}: {problem}. {}",
                line.unwrap_or_default(),
                Printable(&self.fix)
            );
        }
        match &self.excerpt {
            None => writeln!(f, "{file}: {problem}")?,
            Some(Excerpt { line, before, after }) => {
                writeln!(f, "{file}:{line}: {problem}")?;
                writeln!(f, "{line:>6} | {}{}", Printable(before), Printable(after))?;
                writeln!(f, "{:>6} | {:indent$}^", "", "", indent = before.chars().count())?;
            }
        }
        write!(f, "  {}", Printable(&self.fix))
    }
}

/// Shows text from the file without control characters, which a terminal would act on.
struct Printable<'a>(&'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            '\t' => f.write_char('→'),
            c if c.is_control() => f.write_char(char::REPLACEMENT_CHARACTER),
            c => f.write_char(c),
        })
    }
}

/// Returns "Did you mean …?" if `typed` could be a misspelling of one of `known`.
pub(crate) fn did_you_mean<'a>(
    typed: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let typed = typed.to_lowercase();
    let distances = known.into_iter().map(|word| (strsim::osa_distance(&typed, word), word));
    let (distance, word) = distances.min()?;
    (distance <= word.len().div_ceil(3)).then(|| format!("Did you mean `{word}`?"))
}

/// Suggests the closest of `known`, or lists them all if none is close.
pub(crate) fn choose_from(typed: &str, known: &[&str]) -> String {
    did_you_mean(typed, known.iter().copied())
        .unwrap_or_else(|| format!("Choose from: {}.", known.join(", ")))
}
