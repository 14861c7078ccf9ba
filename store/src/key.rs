//! The name of a value.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

const MAX_LENGTH: usize = 1024;

/// One line of text, safe to show on a terminal. It is never a file's name, so a slash means
/// nothing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Key(Arc<str>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("a key cannot be empty")]
    Empty,
    #[error("a key has {MAX_LENGTH} bytes at most")]
    TooLong,
    #[error("a key cannot hold the control character {0:?}")]
    Control(char),
}

impl Key {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Key {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        match text.chars().find(|c| c.is_control()) {
            Some(control) => Err(KeyError::Control(control)),
            None if text.is_empty() => Err(KeyError::Empty),
            None if text.len() > MAX_LENGTH => Err(KeyError::TooLong),
            None => Ok(Self(text.into())),
        }
    }
}

impl TryFrom<String> for Key {
    type Error = KeyError;

    fn try_from(text: String) -> Result<Self, KeyError> {
        text.parse()
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_any_one_line_of_text() {
        assert_eq!("../避難所 1.iso".parse::<Key>().unwrap().as_str(), "../避難所 1.iso");
        assert_eq!("".parse::<Key>(), Err(KeyError::Empty));
        assert_eq!("a\x1b[2J".parse::<Key>(), Err(KeyError::Control('\x1b')));
        assert_eq!("a".repeat(MAX_LENGTH + 1).parse::<Key>(), Err(KeyError::TooLong));
    }
}
