//! What nodes say to one another, and its bytes.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::origin_limit::Claims;
use crate::{
    Digest, Door, Fix, HandoverMessage, ObjectId, Question, Record, Report, SearchMessage,
    Standing, SwitchMessage, TicketKey,
};

/// Leads every message. It rises only when an existing kind changes its meaning or its layout.
const PROTOCOL: u8 = 1;

/// One control message.
///
/// A kind travels as its position in this list, so new kinds go at the end. Older nodes skip them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A packet of the membership protocol.
    Swim(Bytes),
    /// One record to a message, so that a kind of record unknown to the receiver costs only itself.
    Record(Record),
    Digest(Box<Digest>),
    Report(Report),
    Search(SearchMessage),
    Ping,
    Pong,
    Push(Vec<Wanted>),
    Outdated(Vec<ObjectId>),
    /// The sender's queue length, told to its partners when its class changes.
    Load {
        queue: usize,
    },
    Handover(HandoverMessage),
    /// The sender's cache has obeyed the receiver's purge with this stamp.
    Purged {
        stamp: u64,
    },
    /// The sender has tried to connect to one of the receiver's public ports.
    Knocked {
        door: Door,
        accepted: bool,
    },
    /// Asks whether the receiver holds the same records of a site's certificate, and obeys them.
    Agree(Box<Standing>),
    Agreed(Box<Standing>),
    /// Asks how many places at each origin the receiver may be using.
    AskClaims(Question),
    Claims(Question, Claims),
    Switch(SwitchMessage),
    /// A probe of the membership protocol, or its answer, with where the sender is.
    Probe(Bytes, Option<Fix>),
    /// Demand that has gone past the receiver, and what it counts for.
    Credit(Wanted, u32),
    /// The sender's keys for TLS session tickets, each with the time that it has left.
    TicketKeys(Vec<(TicketKey, Duration)>),
}

/// An object that a proxy should fetch before any visitor asks it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Wanted {
    /// Absolute.
    pub url: String,
    /// The proxies' class of `Accept-Encoding`, which means nothing here.
    pub coding: u8,
}

impl Wanted {
    /// Stands for all the classes, where the visitors' is not known.
    pub const EVERY_CODING: u8 = u8::MAX;
}

/// Why a message was skipped.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it is in protocol version {0}, and this node speaks version {PROTOCOL}")]
    Version(u8),
    #[error("it is of a kind that this node does not know")]
    Unknown,
}

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(&(PROTOCOL, self)).expect("every part of a message has a known length")
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        match bytes {
            [PROTOCOL, rest @ ..] => postcard::from_bytes(rest).map_err(|_| DecodeError::Unknown),
            [version, ..] => Err(DecodeError::Version(*version)),
            [] => Err(DecodeError::Unknown),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_version_or_an_unknown_kind_is_an_error() {
        assert_eq!(Message::decode(&[2, 5]), Err(DecodeError::Version(2)));
        assert_eq!(Message::decode(&[1, 99]), Err(DecodeError::Unknown));
        assert_eq!(Message::decode(&[1, 7, 3, b'a']), Err(DecodeError::Unknown));
        assert_eq!(Message::decode(&[]), Err(DecodeError::Unknown));
    }
}
