//! The signed value of a visitor's cookie. Any node can check it, so no node keeps a record of them.

use std::fmt;
use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use serde::{Deserialize, Serialize};

use crate::names::SiteName;
use crate::protocol::admission::Timestamp;

const SIGNATURE_LENGTH: usize = 16;
/// Longer text is not decoded. A token is shorter.
const MAX_TEXT: usize = 128;

/// Nodes of different versions read each other's tokens, so this layout is frozen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Token {
    Ticket(Ticket),
    /// `until` is in seconds since 1970.
    Pass {
        id: u64,
        until: u64,
    },
    Staff {
        until: u64,
    },
}

/// A place in line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    /// Becomes the id of the visitor's pass, so that copies of one ticket count as one visitor.
    pub id: u64,
    pub arrived: Timestamp,
    /// When the visitor is to come back.
    pub(super) due: Timestamp,
    /// Whether it has come back before, and so counts as in line.
    pub(super) is_counted: bool,
    /// What the visitor was last told.
    pub(super) position: u32,
}

impl Token {
    /// A staff token that lasts for `span`. `wall` is the time since 1970.
    pub fn staff(wall: Duration, span: Duration) -> Self {
        Self::Staff { until: (wall + span).as_secs() }
    }
}

/// Signs one site's tokens.
#[derive(Clone, PartialEq, Eq)]
pub struct TokenKeys(Vec<[u8; 32]>);

impl TokenKeys {
    /// The first of the pool's `secrets` signs, and all are accepted.
    pub fn new<'a>(secrets: impl IntoIterator<Item = &'a [u8]>, site: &SiteName) -> Self {
        let key = |secret: &[u8]| {
            let pool_key = blake3::derive_key("Floodway 2027-01 waiting room token", secret);
            blake3::keyed_hash(&pool_key, site.as_str().as_bytes()).into()
        };
        Self(secrets.into_iter().map(key).collect())
    }

    /// The text is safe in a cookie and in a URL.
    pub fn sign(&self, token: Token) -> String {
        let mut bytes = postcard::to_stdvec(&token).expect("a token holds only numbers");
        bytes.extend(self.0.first().map(|key| signature(key, &bytes)).unwrap_or_default());
        BASE64URL_NOPAD.encode(&bytes)
    }

    pub fn verify(&self, text: &[u8]) -> Option<Token> {
        let bytes = BASE64URL_NOPAD.decode(text.get(..text.len().min(MAX_TEXT))?).ok()?;
        let (content, given) = bytes.split_last_chunk::<SIGNATURE_LENGTH>()?;
        // Hashes are compared in constant time, and arrays are not.
        let padded = |half: [u8; SIGNATURE_LENGTH]| {
            blake3::Hash::from_bytes(std::array::from_fn(|index| half[index % SIGNATURE_LENGTH]))
        };
        let is_signed = self.0.iter().any(|key| padded(signature(key, content)) == padded(*given));
        is_signed.then(|| postcard::from_bytes(content).ok())?
    }
}

fn signature(key: &[u8; 32], content: &[u8]) -> [u8; SIGNATURE_LENGTH] {
    let hash = blake3::keyed_hash(key, content);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

impl fmt::Debug for TokenKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenKeys").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICKET: Token = Token::Ticket(Ticket {
        id: u64::MAX,
        arrived: Timestamp(u64::MAX),
        due: Timestamp(u64::MAX),
        is_counted: true,
        position: u32::MAX,
    });

    fn keys(secrets: &[&str], site: &str) -> TokenKeys {
        TokenKeys::new(secrets.iter().map(|secret| secret.as_bytes()), &site.parse().unwrap())
    }

    #[test]
    fn a_token_holds_through_a_change_of_secret_but_only_for_its_own_site() {
        let text = keys(&["old"], "a.example").sign(TICKET);
        let read = |secrets, site| keys(secrets, site).verify(text.as_bytes());
        assert_eq!(read(&["new", "old"], "a.example"), Some(TICKET));
        assert_eq!([read(&["new"], "a.example"), read(&["old"], "b.example")], [None, None]);
    }

    #[test]
    fn no_edit_of_a_token_is_accepted() {
        let keys = keys(&["secret"], "a.example");
        let text = keys.sign(TICKET).into_bytes();
        for index in 0..text.len() {
            assert_eq!(keys.verify(&text[..index]), None);
            for letter in (0..=u8::MAX).filter(|&letter| letter != text[index]) {
                let mut edited = text.clone();
                edited[index] = letter;
                assert_eq!(keys.verify(&edited), None);
            }
        }
    }

    #[test]
    fn tokens_keep_their_text() {
        let keys = keys(&["secret"], "a.example");
        let tokens = [TICKET, Token::Pass { id: 1, until: 2 }, Token::Staff { until: 3 }];
        assert_eq!(
            tokens.map(|token| keys.sign(token)),
            [
                "AP___________wH___________8B____________AQH_____Dyl4X-B8gx-JyG-cEf0e2n8",
                "AQEC5zrPlZTipxfzzyFlnkZocA",
                "AgOfGVL6sp7uicDsWjf1oAQy"
            ]
        );
    }
}
