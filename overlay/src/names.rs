//! The names that every part of Floodway shares.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::content::ContentHash;

/// A node's name: one DNS label in lower case, since `<node>.<site>` must resolve.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct NodeId(Arc<str>);

/// A host name in lower case, with no trailing dot.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SiteName(Arc<str>);

/// A data centre or an area: one label in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Region(Arc<str>);

/// The digest of a cacheable URL, the same on every node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId(pub(crate) [u8; 16]);

/// Names an object in full, so that a proxy can fetch it without a visitor's request.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectRef {
    /// An absolute URL.
    pub url: String,
    /// The proxies' class of `Accept-Encoding`. This crate only passes it on.
    pub coding: u8,
}

impl ObjectRef {
    /// Means all classes, for when the visitors' class is not known.
    pub const EVERY_CODING: u8 = u8::MAX;
}

/// Why a text is not a name.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NameError {
    #[error("it is empty, or has nothing between two dots")]
    Empty,
    #[error("it is longer than DNS allows (63 characters between dots, 253 in all)")]
    TooLong,
    #[error("it holds {0:?}; use letters, digits and hyphens")]
    Character(char),
    #[error("it holds {0:?}; write an international name in its xn-- form")]
    International(char),
    #[error("a hyphen starts or ends it, or stands beside a dot")]
    Hyphen,
}

fn check_label(label: &str) -> Result<(), NameError> {
    match label.chars().find(|&c| !c.is_ascii_alphanumeric() && c != '-') {
        Some(c) if c.is_ascii() => Err(NameError::Character(c)),
        Some(c) => Err(NameError::International(c)),
        None if label.is_empty() => Err(NameError::Empty),
        None if label.len() > 63 => Err(NameError::TooLong),
        None if label.starts_with('-') || label.ends_with('-') => Err(NameError::Hyphen),
        None => Ok(()),
    }
}

impl FromStr for NodeId {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        check_label(text)?;
        Ok(Self(text.to_ascii_lowercase().into()))
    }
}

impl FromStr for Region {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        text.parse().map(|NodeId(label)| Self(label))
    }
}

/// The region of a node whose entry in the pool file names none.
impl Default for Region {
    fn default() -> Self {
        Self("default".into())
    }
}

impl FromStr for SiteName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let name = text.strip_suffix('.').unwrap_or(text);
        name.split('.').try_for_each(check_label)?;
        if name.len() > 253 {
            return Err(NameError::TooLong);
        }
        Ok(Self(name.to_ascii_lowercase().into()))
    }
}

macro_rules! impl_text_traits {
    ($($name:ident),*) => {$(
        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = NameError;

            fn try_from(text: String) -> Result<Self, NameError> {
                text.parse()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    )*};
}

impl_text_traits!(NodeId, Region, SiteName);

impl ObjectId {
    /// The id of an absolute URL in its canonical form.
    pub fn of(url: &str) -> Self {
        let mut id = [0; 16];
        id.copy_from_slice(&blake3::hash(url.as_bytes()).as_bytes()[..16]);
        Self(id)
    }

    pub fn to_u128(self) -> u128 {
        u128::from_be_bytes(self.0)
    }

    pub fn from_u128(number: u128) -> Self {
        Self(number.to_be_bytes())
    }
}

impl From<ContentHash> for ObjectId {
    fn from(hash: ContentHash) -> Self {
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_site_name_ignores_letter_case_and_a_trailing_dot() {
        assert_eq!("WWW.Example.ORG.".parse::<SiteName>().unwrap().as_str(), "www.example.org");
        assert_eq!("localhost".parse::<SiteName>().unwrap().as_str(), "localhost");
    }

    #[test]
    fn what_dns_cannot_carry_is_not_a_name() {
        let long = vec!["a".repeat(60); 5].join(".");
        for (text, error) in [
            ("", NameError::Empty),
            ("a..b", NameError::Empty),
            ("http://a.org", NameError::Character(':')),
            ("bücher.de", NameError::International('ü')),
            ("a-.org", NameError::Hyphen),
            (&long, NameError::TooLong),
        ] {
            assert_eq!(text.parse::<SiteName>(), Err(error), "{text}");
        }
        assert_eq!("a.b".parse::<NodeId>(), Err(NameError::Character('.')));
    }
}
