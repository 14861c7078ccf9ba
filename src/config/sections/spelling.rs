//! A value as it is written, for comparing keys that name files.

use std::collections::BTreeMap;

use super::keys::Key;
use crate::config::yaml::field::Field;
use crate::config::yaml::tree::canonical_key;

/// A value without its layout, its quotes, or the order and letter case of its keys.
///
/// A list of one item equals that item, and a path equals the same path after `./`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Spelling {
    /// Left out, empty or off.
    Unset,
    Text(String),
    List(Vec<Self>),
    Map(BTreeMap<String, Self>),
}

impl Spelling {
    pub(crate) fn of(key: &Key) -> Self {
        key.get().map_or(Self::Unset, Self::of_field)
    }

    fn of_field(field: &Field) -> Self {
        if field.is_map() {
            let entries = field.entries("").unwrap_or_default().into_iter();
            let entries = entries.map(|(key, field)| (canonical_key(key), Self::of_field(&field)));
            return Self::Map(entries.filter(|(_, value)| *value != Self::Unset).collect());
        }
        let text = match (field.boolean(), field.text("", ""), field.scalar()) {
            (Ok(true), ..) => "true".into(),
            (Ok(false), ..) => return Self::Unset,
            (_, Ok(text), _) => text.trim_start_matches("./").into(),
            (.., Some(number)) => number,
            _ => return Self::of_list(&field.items()),
        };
        if text.is_empty() { Self::Unset } else { Self::Text(text) }
    }

    fn of_list(items: &[Field]) -> Self {
        match items {
            [] => Self::Unset,
            [only] => Self::of_field(only),
            _ => Self::List(items.iter().map(Self::of_field).collect()),
        }
    }
}
