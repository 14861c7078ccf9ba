//! What peers send to each other's directories. None of it reveals which URL is meant.

use std::time::Duration;

use floodway_overlay::chord::{Contact, RingMessage};
use floodway_overlay::names::ObjectId;
use serde::{Deserialize, Serialize};

use super::meta::{BodyId, ResponseMeta};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Message(pub(super) Payload);

/// Variants are only ever added, and at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Payload {
    Ring(RingMessage),
    /// A query: the sender wants the response. `waited` is how long it has been asking.
    Ask {
        key: ObjectId,
        id: u64,
        waited: Duration,
        max_age: Duration,
    },
    /// The sender is still fetching, and renews its lease.
    Fetching {
        key: ObjectId,
        id: u64,
    },
    Report {
        key: ObjectId,
        id: u64,
        report: Report,
    },
    /// The keeper has received one of the three messages above.
    Ack {
        id: u64,
    },
    Decision {
        id: u64,
        decision: Decision,
    },
    /// A copy of a keeper's entry, for a peer that may have to take it over.
    Replica {
        key: ObjectId,
        replica: Vec<Offer>,
    },
}

/// A response, and the peers that have its chunks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Offer {
    pub meta: ResponseMeta,
    pub holders: Vec<Contact>,
}

/// What a peer should do for its visitor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Decision {
    /// Get the response from these holders.
    Take(Offer),
    /// Ask the site on behalf of all peers, and report the result. If there is an expired response,
    /// the site may confirm it.
    Fetch(Option<Offer>),
    /// Ask the site for this visitor alone.
    Alone,
}

/// What a peer reports to a key's keeper.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Report {
    /// The site has answered. `is_held` says that the sender stores the body as it arrives. It is
    /// false if the site has only confirmed an earlier body.
    Fetched { meta: ResponseMeta, is_held: bool },
    /// The site has not answered, or only with an error.
    Failed,
    /// The sender leaves the fetch to the next peer that asks.
    Declined,
    /// The site's answer may not be shared.
    Unshareable,
    /// The sender has all of this body.
    Holds(ResponseMeta),
    /// That peer does not have this body, or no longer has it.
    Lacks { body: BodyId, peer: Contact },
    /// A visitor has changed the resource at the site.
    Outdated,
}

impl Report {
    /// The same report, sent that much later.
    pub(super) fn older_by(&self, time: Duration) -> Self {
        match self {
            Self::Fetched { meta, is_held } => {
                Self::Fetched { meta: meta.older_by(time), is_held: *is_held }
            }
            Self::Holds(meta) => Self::Holds(meta.older_by(time)),
            other => other.clone(),
        }
    }

    pub(super) fn ends_fetch(&self) -> bool {
        matches!(self, Self::Fetched { .. } | Self::Failed | Self::Declined | Self::Unshareable)
    }
}
