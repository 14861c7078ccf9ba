//! YAML as a tree in which every key and list item can be traced back to its line.
//!
//! The parser gives a position only with an error. So entries are numbered as they are read, and
//! [`locate`] finds an entry by reading the text again and failing on purpose at that number.

use std::collections::HashSet;
use std::convert::Infallible;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::diagnostic::{Diagnostic, Position, Result};
use super::syntax;

/// YAML aliases can expand a small file without bound. A pool of a thousand nodes and sites has a
/// tenth of this number.
const MAX_ENTRIES: usize = 500_000;

#[derive(Debug)]
pub(crate) enum Value {
    Empty,
    /// Text, a whole number or a boolean. The key decides which, so quotes change nothing.
    Text(String),
    /// Not `Text`, because the parser loses its spelling: `1.10` must not become the path `1.1`.
    Decimal(f64),
    List(Vec<(EntryId, Value)>),
    Map(Vec<Entry>),
}

impl Value {
    fn can_be_merged(&self) -> bool {
        match self {
            Self::Map(_) => true,
            Self::List(items) => items.iter().all(|(_, item)| item.can_be_merged()),
            Self::Empty | Self::Text(_) | Self::Decimal(_) => false,
        }
    }

    /// The entries that this value adds to a map when it stands under a `<<` key.
    fn into_entries(self) -> Vec<Entry> {
        match self {
            Self::Map(entries) => entries,
            Self::List(items) => {
                items.into_iter().flat_map(|(_, item)| item.into_entries()).collect()
            }
            Self::Empty | Self::Text(_) | Self::Decimal(_) => Vec::new(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) id: EntryId,
    pub(crate) key: String,
    pub(crate) value: Value,
}

/// The number of a key or list item, in reading order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EntryId(usize);

pub(crate) fn parse(text: &str) -> Result<Value, Diagnostic> {
    syntax::check_lines(text)?;
    syntax::check_anchors(text)?;
    read(text, None).map_err(|error| syntax::explain(&error, text))
}

pub(crate) fn locate(text: &str, id: EntryId) -> Option<Position> {
    read(text, Some(id)).err()?.location().map(Position::from)
}

fn read(text: &str, stop_at: Option<EntryId>) -> Result<Value, yaml_serde::Error> {
    yaml_serde::Deserializer::from_str(text).deserialize_any(&mut Reader { entries: 0, stop_at })
}

/// The form in which keys are compared: in lower case, and without a host name's final dot.
pub(crate) fn canonical_key(key: &str) -> String {
    key.strip_suffix('.').unwrap_or(key).to_ascii_lowercase()
}

struct Reader {
    entries: usize,
    stop_at: Option<EntryId>,
}

impl Reader {
    /// Numbers the entry that the parser is `at`, and returns the parser. Fails at `stop_at`.
    fn number<'de, D: Deserializer<'de>>(&mut self, at: D) -> Result<(EntryId, D), D::Error> {
        let id = EntryId(self.entries);
        self.entries += 1;
        if self.entries > MAX_ENTRIES {
            return Err(de::Error::custom(format!("it has more than {MAX_ENTRIES} entries")));
        }
        if self.stop_at == Some(id) {
            return at.deserialize_any(AlwaysFail).map(|never| match never {});
        }
        Ok((id, at))
    }
}

impl<'de> Visitor<'de> for &mut Reader {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value with no `!` tag")
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Empty)
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Empty)
    }

    fn visit_str<E>(self, text: &str) -> Result<Value, E> {
        Ok(Value::Text(text.trim().into()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(Value::Text(value.to_string()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_u128<E>(self, number: u128) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_i128<E>(self, number: i128) -> Result<Value, E> {
        Ok(Value::Text(number.to_string()))
    }

    fn visit_f64<E>(self, number: f64) -> Result<Value, E> {
        Ok(Value::Decimal(number))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Value, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(ItemSeed(self))? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let (mut entries, mut inherited) = (Vec::new(), Vec::new());
        while let Some((id, key)) = map.next_key_seed(KeySeed(self))? {
            match map.next_value_seed(&mut *self)? {
                value if key == "<<" && value.can_be_merged() => {
                    inherited.extend(value.into_entries())
                }
                value => entries.push(Entry { id, key, value }),
            }
        }
        // A map's own keys win over those it merges, and an earlier merge over a later.
        let mut taken: HashSet<_> = entries.iter().map(|entry| canonical_key(&entry.key)).collect();
        entries
            .extend(inherited.into_iter().filter(|entry| taken.insert(canonical_key(&entry.key))));
        Ok(Value::Map(entries))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Reader {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Value, D::Error> {
        at.deserialize_any(self)
    }
}

struct KeySeed<'a>(&'a mut Reader);

impl<'de> DeserializeSeed<'de> for KeySeed<'_> {
    type Value = (EntryId, String);

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Self::Value, D::Error> {
        let (id, at) = self.0.number(at)?;
        Ok((id, de::Deserialize::deserialize(at)?))
    }
}

struct ItemSeed<'a>(&'a mut Reader);

impl<'de> DeserializeSeed<'de> for ItemSeed<'_> {
    type Value = (EntryId, Value);

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Self::Value, D::Error> {
        let (id, at) = self.0.number(at)?;
        Ok((id, at.deserialize_any(self.0)?))
    }
}

/// Accepts no value, so that the parser returns an error with its position.
struct AlwaysFail;

impl Visitor<'_> for AlwaysFail {
    type Value = Infallible;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("nothing")
    }
}
