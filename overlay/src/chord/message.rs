//! The messages between peers on a ring. Their layout is frozen, like that of the pool's
//! [`protocol`](crate::protocol).

use serde::{Deserialize, Serialize};

use super::contact::{Contact, Point};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingMessage(pub(super) Body);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Body {
    Find(Find),
    /// The sender has received a `Find`, and will pass it on or answer it.
    Ack,
    Found {
        purpose: Purpose,
        owners: Vec<Contact>,
    },
    /// The sender thinks that the receiver is its successor, and asks for the receiver's
    /// neighbours.
    Hello(Layer),
    Neighbours {
        layer: Layer,
        predecessor: Option<Contact>,
        successors: Vec<Contact>,
    },
    /// Sent to the owner of a region's point, which replies with the others that have registered.
    Register,
    RegionPeers(Vec<Contact>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Find {
    pub(super) asker: Contact,
    pub(super) purpose: Purpose,
    pub(super) point: Point,
    pub(super) hops: u8,
}

/// What a look-up is for. It travels with the look-up, so the asker needs no state and no time-out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Purpose {
    Key { ticket: u64 },
    Join(Layer),
    Finger(Layer, u8),
    Register,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Layer {
    Global,
    Regional,
}

impl Purpose {
    /// The ring on which the look-up seeks an owner.
    pub(super) fn layer(self) -> Layer {
        match self {
            Self::Join(layer) | Self::Finger(layer, _) => layer,
            Self::Key { .. } | Self::Register => Layer::Global,
        }
    }
}
