//! One value of the pool file, read as the shape that its key calls for.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use floodway_overlay::NameError;

use super::diagnostic::{Mistake, Result, choose_from};
use super::keys::Section;
use super::tree::{Place, Value, folded};

/// A value that knows where it stands, and so can be blamed.
#[derive(Clone)]
pub(super) struct Field<'a> {
    value: &'a Value,
    /// `None` for the file as a whole.
    place: Option<Place>,
    /// The keys that lead here, as in `nodes.kyoto.roles`.
    trail: String,
    /// The pool file's folder, where paths start.
    folder: &'a Path,
}

/// A map whose keys are all known to its [`Section`].
pub(super) struct Table<'a> {
    pub(super) field: Field<'a>,
    section: &'static Section,
    entries: Vec<(&'a str, Field<'a>)>,
}

impl<'a> Field<'a> {
    pub(super) fn root(value: &'a Value, folder: &'a Path) -> Self {
        Self { value, place: None, trail: String::new(), folder }
    }

    pub(super) fn mistake(&self, problem: impl Display, fix: impl Into<String>) -> Mistake {
        match self.place {
            Some(place) => Mistake::in_entry(place, format!("{}: {problem}", self.trail), fix),
            None => Mistake::in_file(problem.to_string(), fix),
        }
    }

    /// The mistake of being something other than `wanted`.
    pub(super) fn is_not(&self, wanted: &str, fix: impl Into<String>) -> Mistake {
        let found = match self.value {
            Value::Empty => "nothing".into(),
            // The file may be the secret, named by mistake.
            Value::Text(_) if self.place.is_none() => "plain text".into(),
            Value::Text(text) if text.is_empty() => "nothing".into(),
            Value::Text(text) => format!("`{text}`"),
            Value::Decimal(number) => format!("`{number:?}`"),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "keys and values".into(),
        };
        self.mistake(format!("expected {wanted}, but found {found}"), fix)
    }

    pub(super) fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    pub(super) fn is_word(&self, word: &str) -> bool {
        matches!(self.value, Value::Text(text) if text.eq_ignore_ascii_case(word))
    }

    /// A single value in lower case, to be parsed as a number or a keyword.
    pub(super) fn scalar(&self) -> Option<String> {
        match self.value {
            Value::Text(text) => Some(text.to_ascii_lowercase()),
            Value::Decimal(number) => Some(number.to_string()),
            Value::Empty | Value::List(_) | Value::Map(_) => None,
        }
    }

    /// A single value as it was typed. `wanted` and `example` are for the message if it is not one.
    pub(super) fn text(&self, wanted: &str, example: &str) -> Result<&'a str> {
        match self.value {
            Value::Text(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                Err(self.mistake("this is in an unknown encoding", "Save the file as UTF-8."))
            }
            Value::Text(text) if !text.is_empty() => Ok(text),
            Value::Decimal(_) => Err(self.is_not(wanted, "Put quotes round it, if it is one.")),
            _ => Err(self.is_not(wanted, format!("Write one such as `{example}`."))),
        }
    }

    pub(super) fn keyword<T: Copy>(&self, wanted: &str, choices: &[(&str, T)]) -> Result<T> {
        let chosen = choices.iter().find(|(word, _)| self.is_word(word));
        chosen.map(|&(_, choice)| choice).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            self.is_not(wanted, choose_from(&self.scalar().unwrap_or_default(), &words))
        })
    }

    /// `true` or `false`, or what YAML 1.1 taught people to write for them.
    pub(super) fn switch(&self) -> Result<bool> {
        match self.scalar().as_deref() {
            Some("true" | "yes" | "on") => Ok(true),
            Some("false" | "no" | "off") => Ok(false),
            _ => Err(self.is_not("a truth value", "Write `true` or `false`.")),
        }
    }

    pub(super) fn path(&self) -> Result<PathBuf> {
        let path = self.text("a path", "/var/lib/floodway")?;
        if path.starts_with("~/") {
            return Err(self.mistake("only a shell knows what `~` is", "Write the whole path."));
        }
        Ok(self.resolve(path))
    }

    pub(super) fn resolve(&self, path: &str) -> PathBuf {
        self.folder.join(path)
    }

    /// The name of a node, a region or a site, which `kind` says.
    pub(super) fn name<N: FromStr<Err = NameError>>(&self, kind: &str) -> Result<N> {
        self.parse_name(self.text(&format!("a {kind}'s name"), name_example(kind))?, kind)
    }

    fn parse_name<N: FromStr<Err = NameError>>(&self, text: &str, kind: &str) -> Result<N> {
        text.parse().map_err(|why| {
            let fix = format!("Write a name such as `{}`.", name_example(kind));
            self.mistake(format!("`{text}` cannot name a {kind}: {why}"), fix)
        })
    }

    /// The items of a list. A single value is a list of one.
    pub(super) fn items(&self) -> Vec<Self> {
        let item = |(place, value): &'a (Place, Value)| Self {
            value,
            place: Some(*place),
            ..self.clone()
        };
        match self.value {
            Value::Empty => Vec::new(),
            Value::List(items) => items.iter().map(item).collect(),
            _ => vec![self.clone()],
        }
    }

    /// A map whose keys are names that the operator chose.
    pub(super) fn named<N: FromStr<Err = NameError>>(&self, kind: &str) -> Result<Vec<(N, Self)>> {
        let entries = self.entries(name_example(kind))?.into_iter();
        entries.map(|(key, field)| Ok((field.parse_name(key, kind)?, field))).collect()
    }

    pub(super) fn table(&self, section: &'static Section) -> Result<Table<'a>> {
        let entries = self.entries(section.keys[0])?;
        match entries.iter().find(|(key, _)| !section.has(key)) {
            Some((key, field)) => Err(field.mistake("unknown key", section.advice(key))),
            None => Ok(Table { field: self.clone(), section, entries }),
        }
    }

    pub(super) fn entries(&self, example_key: &str) -> Result<Vec<(&'a str, Self)>> {
        let entries = match self.value {
            Value::Map(entries) => entries.as_slice(),
            Value::Empty => &[],
            _ => {
                let fix = format!("Write `{example_key}: …` under it, with no dash before.");
                let fix = if self.place.is_some() { &fix } else { "Is this the pool file?" };
                return Err(self.is_not("keys and values", fix));
            }
        };
        let mut seen = HashMap::new();
        let fields = entries.iter().map(|entry| {
            let field = self.child(&entry.key, Some(entry.place), &entry.value);
            match seen.insert(folded(&entry.key), &entry.key) {
                None => Ok((entry.key.as_str(), field)),
                Some(first) => {
                    let problem = format!("this repeats `{first}`, above");
                    Err(field.mistake(problem, "Merge the two, or remove one."))
                }
            }
        });
        fields.collect()
    }

    fn child(&self, key: &str, place: Option<Place>, value: &'a Value) -> Self {
        let dot = if self.trail.is_empty() { "" } else { "." };
        Self { value, place, trail: format!("{}{dot}{key}", self.trail), folder: self.folder }
    }
}

fn name_example(kind: &str) -> &'static str {
    match kind {
        "node" => "kyoto",
        "region" => "east",
        _ => "www.example.org",
    }
}

impl<'a> Table<'a> {
    pub(super) fn get(&self, key: &str) -> Option<&Field<'a>> {
        debug_assert!(self.section.has(key), "`{key}` is not listed in {:?}", self.section);
        let entry = self.entries.iter().find(|(typed, _)| typed.eq_ignore_ascii_case(key));
        entry.map(|(_, field)| field)
    }

    pub(super) fn require(&self, key: &str, example: &str) -> Result<Field<'a>> {
        self.get(key).cloned().ok_or_else(|| {
            let fix = format!("Add it, as in `{key}: {example}`.");
            self.field.mistake(format!("`{key}` is missing"), fix)
        })
    }

    /// Reads a key, if it is there.
    pub(super) fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The table under a key, which is empty if the key is left out.
    pub(super) fn table(&self, key: &str, section: &'static Section) -> Result<Self> {
        self.or_empty(key).table(section)
    }

    pub(super) fn or_empty(&self, key: &str) -> Field<'a> {
        let empty = || self.field.child(key, self.field.place, &Value::Empty);
        self.get(key).cloned().unwrap_or_else(empty)
    }
}
