//! YAML as a tree in which every key and list item can be traced back to its line.
//!
//! The parser tells a position only with an error. So entries are numbered as they are read, and
//! [`locate`] finds one by reading the text again and failing on purpose at that number.

use std::collections::HashSet;
use std::convert::Infallible;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

use super::diagnostic::{Mistake, Position, Result};
use super::syntax;

/// Aliases can multiply a small file. A pool of a thousand nodes and sites has a tenth of this.
const MOST_ENTRIES: usize = 500_000;

#[derive(Debug)]
pub(super) enum Value {
    Empty,
    /// Text, a whole number or a truth value. The key decides which, so quotes change nothing.
    Text(String),
    /// Kept apart because its spelling is lost: `1.10` must not become the path `1.1`.
    Decimal(f64),
    List(Vec<(Place, Value)>),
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

    /// The entries that it brings in under a `<<` key.
    fn merged(self) -> Vec<Entry> {
        match self {
            Self::Map(entries) => entries,
            Self::List(items) => items.into_iter().flat_map(|(_, item)| item.merged()).collect(),
            Self::Empty | Self::Text(_) | Self::Decimal(_) => Vec::new(),
        }
    }
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) place: Place,
    pub(super) key: String,
    pub(super) value: Value,
}

/// The number of a key or list item, in reading order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place(usize);

pub(super) fn parse(text: &str) -> Result<Value, Mistake> {
    syntax::check_lines(text)?;
    syntax::check_anchors(text)?;
    read(text, None).map_err(|error| syntax::explain(&error, text))
}

pub(super) fn locate(text: &str, place: Place) -> Option<Position> {
    read(text, Some(place)).err()?.location().map(Position::from)
}

fn read(text: &str, stop_at: Option<Place>) -> Result<Value, yaml_serde::Error> {
    yaml_serde::Deserializer::from_str(text).deserialize_any(&mut Reader { entries: 0, stop_at })
}

/// What two keys share if they are one and the same to an operator.
pub(super) fn folded(key: &str) -> String {
    key.strip_suffix('.').unwrap_or(key).to_ascii_lowercase()
}

struct Reader {
    entries: usize,
    stop_at: Option<Place>,
}

impl Reader {
    /// Numbers the entry that the parser is `at`, and hands the parser back unless it is the stop.
    fn number<'de, D: Deserializer<'de>>(&mut self, at: D) -> Result<(Place, D), D::Error> {
        let place = Place(self.entries);
        self.entries += 1;
        if self.entries > MOST_ENTRIES {
            return Err(de::Error::custom(format!("it has more than {MOST_ENTRIES} entries")));
        }
        if self.stop_at == Some(place) {
            return at.deserialize_any(Refuse).map(|never| match never {});
        }
        Ok((place, at))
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

    fn visit_bool<E>(self, truth: bool) -> Result<Value, E> {
        Ok(Value::Text(truth.to_string()))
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
        while let Some(item) = list.next_element_seed(Item(self))? {
            items.push(item);
        }
        Ok(Value::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Value, A::Error> {
        let (mut entries, mut inherited) = (Vec::new(), Vec::new());
        while let Some((place, key)) = map.next_key_seed(Key(self))? {
            match map.next_value_seed(&mut *self)? {
                value if key == "<<" && value.can_be_merged() => inherited.extend(value.merged()),
                value => entries.push(Entry { place, key, value }),
            }
        }
        // A map's own keys win over those it merges, and an earlier merge over a later.
        let mut taken: HashSet<_> = entries.iter().map(|entry| folded(&entry.key)).collect();
        entries.extend(inherited.into_iter().filter(|entry| taken.insert(folded(&entry.key))));
        Ok(Value::Map(entries))
    }
}

impl<'de> DeserializeSeed<'de> for &mut Reader {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Value, D::Error> {
        at.deserialize_any(self)
    }
}

struct Key<'a>(&'a mut Reader);

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = (Place, String);

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Self::Value, D::Error> {
        let (place, at) = self.0.number(at)?;
        Ok((place, de::Deserialize::deserialize(at)?))
    }
}

struct Item<'a>(&'a mut Reader);

impl<'de> DeserializeSeed<'de> for Item<'_> {
    type Value = (Place, Value);

    fn deserialize<D: Deserializer<'de>>(self, at: D) -> Result<Self::Value, D::Error> {
        let (place, at) = self.0.number(at)?;
        Ok((place, at.deserialize_any(self.0)?))
    }
}

/// Accepts nothing, so that the parser says where it was.
struct Refuse;

impl Visitor<'_> for Refuse {
    type Value = Infallible;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("nothing")
    }
}
