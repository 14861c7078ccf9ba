//! What peers say about a response. None of it tells which response that is.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::Contact;
use serde::{Deserialize, Serialize};

/// One download of a body. A response that the site has confirmed keeps it, and so its holders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BodyId(pub u128);

/// A response's metadata record. Its times count from when the site's answer came.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Card {
    /// The status and the fields, encrypted.
    pub head: Bytes,
    pub body: BodyId,
    pub length: Option<u64>,
    /// One for each encrypted chunk. `None` while the body is still coming from the site.
    pub hashes: Option<Arc<[[u8; 16]]>>,
    /// How long the site took to answer.
    pub delay: Duration,
    pub age: Duration,
    /// From then on one peer refreshes it, while the others use it.
    pub minor: Duration,
    /// From then on nobody does.
    pub major: Duration,
}

/// A response, and where to get its chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offering {
    pub card: Card,
    pub holders: Vec<Contact>,
}

/// What a peer should do for its visitor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    Take(Offering),
    /// Ask the site on behalf of all, and report. The site may confirm the expired response.
    Fetch(Option<Offering>),
    /// Ask the site for this visitor alone.
    Alone,
}

/// What a peer reports to a key's keeper.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Word {
    /// The site has answered. The sender holds the body as it comes, unless the site has only
    /// confirmed an earlier one.
    Fetched {
        card: Card,
        is_held: bool,
    },
    /// The site has not, or only with an error.
    Failed,
    /// The sender leaves the fetch to the next who asks.
    Passes,
    /// Its answer is not for others.
    Unshareable,
    /// The sender has all of this body.
    Holds(Card),
    Lacks {
        body: BodyId,
        peer: Contact,
    },
    /// A visitor has changed it at the site.
    Outdated,
}

impl Card {
    /// Of each chunk but the last, which is shorter and may be empty.
    pub const CHUNK: usize = 256 << 10;

    /// The same card that much later.
    pub fn older_by(&self, time: Duration) -> Self {
        Self { age: self.age.saturating_add(time), ..self.clone() }
    }

    pub fn chunks(&self) -> Option<usize> {
        Some((self.length? / Self::CHUNK as u64) as usize + 1)
    }

    /// How many chunks to ask for at once. A body that is still coming is followed one by one.
    pub fn window(&self) -> usize {
        if self.hashes.is_some() { 4 } else { 1 }
    }

    /// About what it takes in memory.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.head.len() + self.hashes.as_deref().map_or(0, size_of_val)
    }
}
