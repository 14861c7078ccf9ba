//! One value of the pool file, read as the shape that its key calls for.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use floodway_overlay::names::NameError;

use super::diagnostic::{Diagnostic, Result, choose_from};
use super::tree::{EntryId, Value, canonical_key};

/// A value with its position in the file, so that a diagnostic can point at it.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    value: &'a Value,
    /// `None` for the file as a whole.
    id: Option<EntryId>,
    /// The keys that lead here, as in `nodes.kyoto.roles`.
    key_path: String,
    /// The pool file's folder, where paths start.
    folder: &'a Path,
}

impl<'a> Field<'a> {
    pub(crate) fn root(value: &'a Value, folder: &'a Path) -> Self {
        Self { value, id: None, key_path: String::new(), folder }
    }

    pub(crate) fn diagnostic(&self, problem: impl Display, fix: impl Into<String>) -> Diagnostic {
        match self.id {
            Some(id) => Diagnostic::in_entry(id, format!("{}: {problem}", self.key_path), fix),
            None => Diagnostic::in_file(problem.to_string(), fix),
        }
    }

    /// The diagnostic "expected `wanted`, but found …".
    pub(crate) fn expected(&self, wanted: &str, fix: impl Into<String>) -> Diagnostic {
        let found = match self.value {
            Value::Empty => "nothing".into(),
            // The operator may have named the secret's file by mistake, so its text is not shown.
            Value::Text(_) if self.id.is_none() => "plain text".into(),
            Value::Text(text) if text.is_empty() => "nothing".into(),
            Value::Text(text) => format!("`{text}`"),
            Value::Decimal(number) => format!("`{number:?}`"),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "keys and values".into(),
        };
        self.diagnostic(format!("expected {wanted}, but found {found}"), fix)
    }

    pub(crate) fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    pub(crate) fn is_word(&self, word: &str) -> bool {
        matches!(self.value, Value::Text(text) if text.eq_ignore_ascii_case(word))
    }

    /// A single value in lower case, to be parsed as a number or a keyword.
    pub(crate) fn scalar(&self) -> Option<String> {
        match self.value {
            Value::Text(text) => Some(text.to_ascii_lowercase()),
            Value::Decimal(number) => Some(number.to_string()),
            Value::Empty | Value::List(_) | Value::Map(_) => None,
        }
    }

    /// A single value as it was typed. `wanted` and `example` go into the error message.
    pub(crate) fn text(&self, wanted: &str, example: &str) -> Result<&'a str> {
        match self.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.diagnostic("this is in an unknown encoding", "Save the file as UTF-8."))
            }
            Value::Text(text) if !text.is_empty() => Ok(text),
            Value::Decimal(_) => Err(self.expected(wanted, "Put quotes round it, if it is one.")),
            _ => Err(self.expected(wanted, format!("Write one such as `{example}`."))),
        }
    }

    pub(crate) fn keyword<T: Copy>(&self, wanted: &str, choices: &[(&str, T)]) -> Result<T> {
        let chosen = choices.iter().find(|(word, _)| self.is_word(word));
        chosen.map(|&(_, choice)| choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            self.expected(wanted, choose_from(&self.scalar().unwrap_or_default(), &words))
        })
    }

    /// `true` or `false`, or YAML 1.1's `yes`, `no`, `on` and `off`.
    pub(crate) fn boolean(&self) -> Result<bool> {
        match self.scalar().as_deref() {
            Some("true" | "yes" | "on") => Ok(true),
            Some("false" | "no" | "off") => Ok(false),
            _ => Err(self.expected("a truth value", "Write `true` or `false`.")),
        }
    }

    pub(crate) fn path(&self) -> Result<PathBuf> {
        let path = self.text("a path", "/var/lib/floodway")?;
        if path.starts_with("~/") {
            return Err(self.diagnostic("only a shell knows what `~` is", "Write the whole path."));
        }
        Ok(self.resolve(path))
    }

    pub(crate) fn resolve(&self, path: &str) -> PathBuf {
        self.folder.join(path)
    }

    /// A name. `kind` is "node", "region" or "site".
    pub(crate) fn name<N: FromStr<Err = NameError>>(&self, kind: &str) -> Result<N> {
        self.parse_name(self.text(&format!("a {kind}'s name"), name_example(kind))?, kind)
    }

    fn parse_name<N: FromStr<Err = NameError>>(&self, text: &str, kind: &str) -> Result<N> {
        text.parse().map_err(|why| {
            let fix = format!("Write a name such as `{}`.", name_example(kind));
            self.diagnostic(format!("`{text}` cannot name a {kind}: {why}"), fix)
        })
    }

    /// The items of a list. A single value is a list of one.
    pub(crate) fn items(&self) -> Vec<Self> {
        let item =
            |(id, value): &'a (EntryId, Value)| Self { value, id: Some(*id), ..self.clone() };
        match self.value {
            Value::Empty => Vec::new(),
            Value::List(items) => items.iter().map(item).collect(),
            _ => vec![self.clone()],
        }
    }

    /// The entries of a map whose keys are names that the operator chose.
    pub(crate) fn named<N: FromStr<Err = NameError>>(&self, kind: &str) -> Result<Vec<(N, Self)>> {
        let entries = self.entries(name_example(kind))?.into_iter();
        entries.map(|(key, field)| Ok((field.parse_name(key, kind)?, field))).collect()
    }

    /// The entries of a map. A repeated key is an error. `example_key` goes into the error message.
    pub(crate) fn entries(&self, example_key: &str) -> Result<Vec<(&'a str, Self)>> {
        let entries = match self.value {
            Value::Map(entries) => entries.as_slice(),
            Value::Empty => &[],
            _ => {
                let fix = format!("Write `{example_key}: …` under it, with no dash before.");
                let fix = if self.id.is_some() { &fix } else { "Is this the pool file?" };
                return Err(self.expected("keys and values", fix));
            }
        };
        let mut seen = HashMap::new();
        let fields = entries.iter().map(|entry| {
            let field = self.child(&entry.key, Some(entry.id), &entry.value);
            match seen.insert(canonical_key(&entry.key), &entry.key) {
                None => Ok((entry.key.as_str(), field)),
                Some(first) => {
                    let problem = format!("this repeats `{first}`, above");
                    Err(field.diagnostic(problem, "Merge the two, or remove one."))
                }
            }
        });
        fields.collect()
    }

    /// An empty value that stands for `key`, which this map leaves out.
    pub(crate) fn absent_child(&self, key: &str) -> Self {
        self.child(key, self.id, &Value::Empty)
    }

    fn child(&self, key: &str, id: Option<EntryId>, value: &'a Value) -> Self {
        let dot = if self.key_path.is_empty() { "" } else { "." };
        Self { value, id, key_path: format!("{}{dot}{key}", self.key_path), folder: self.folder }
    }
}

/// Wraps `read` so that it also accepts `off`, and returns `None` for that.
pub(crate) fn or_off<'a, T>(
    read: impl FnOnce(&Field<'a>) -> Result<T>,
) -> impl FnOnce(&Field<'a>) -> Result<Option<T>> {
    |field| {
        if field.is_word("off") || field.is_word("false") {
            return Ok(None);
        }
        read(field).map(Some).map_err(|diagnostic| diagnostic.with_alternative("Or write `off`."))
    }
}

fn name_example(kind: &str) -> &'static str {
    match kind {
        "node" => "kyoto",
        "region" => "east",
        _ => "www.example.org",
    }
}
