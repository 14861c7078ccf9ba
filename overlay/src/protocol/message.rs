//! The messages between nodes, and their encoding.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::acme::AcmeVersions;
use super::admission::{Decision, Reading};
use super::handover::HandoverMessage;
use super::origin_limit::{ClaimQueryId, PermitClaims};
use super::placement::CoordinateEstimate;
use super::publish::SwitchMessage;
use super::purge::PurgeMark;
use super::record::{LedgerDigest, Record};
use super::reports::{PublicPort, Report};
use super::search::SearchMessage;
use super::ticket_keys::TicketKey;
use crate::names::{ObjectId, ObjectRef, SiteName};

/// The first byte of every message. Raise it only if an existing kind changes its meaning or
/// layout.
const PROTOCOL: u8 = 1;

/// One control message.
///
/// A kind is sent as its position in this list, so new kinds go at the end. Older nodes skip them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Message {
    /// A packet of the membership protocol.
    Swim(Bytes),
    /// Each record has its own message, so a receiver that does not know its kind loses no other.
    Record(Record),
    /// Asks the receiver for the records in which its ledger differs from this digest.
    Digest(Box<LedgerDigest>),
    Report(Report),
    Search(SearchMessage),
    /// Sent by the stall detector.
    Ping,
    Pong,
    /// Asks the receiver to fetch these objects before visitors ask for them.
    Push(Vec<ObjectRef>),
    /// A visitor's request has changed these objects at their origin.
    Invalidate(Vec<ObjectId>),
    /// The sender's queue length. Its hand-over partners get this when its load class changes.
    Load {
        queue: usize,
    },
    Handover(HandoverMessage),
    /// The sender's cache has carried out the receiver's purge with this stamp.
    Purged {
        stamp: u64,
    },
    /// The sender has tried to connect to one of the receiver's public ports.
    PortChecked {
        port: PublicPort,
        accepted: bool,
    },
    /// Asks whether the receiver holds the same ACME records, and answers their challenges.
    AcmeSync(Box<AcmeVersions>),
    /// The reply to [`Self::AcmeSync`], sent only if the answer is yes.
    AcmeSynced(Box<AcmeVersions>),
    /// Asks how many permits for each origin the receiver may be using.
    AskClaims(ClaimQueryId),
    Claims(ClaimQueryId, PermitClaims),
    Switch(SwitchMessage),
    /// A ping or an ack of the membership protocol, with the sender's coordinate.
    Probe(Bytes, Option<CoordinateEstimate>),
    /// Demand for an object that went past the receiver, and the weight of that demand.
    Credit(ObjectRef, u32),
    /// The sender's keys for TLS session tickets, each with its remaining lifetime.
    TicketKeys(Vec<(TicketKey, Duration)>),
    /// For the node that leads the site's admission.
    Reading(SiteName, Box<Reading>),
    /// From the node that leads the site's admission.
    Decision(SiteName, Box<Decision>),
    /// From a node that has started with copies on its disk.
    AskPurgeMark,
    /// The purges in the sender's ledger, and whether it has caught up since its own start.
    PurgeMark {
        mark: PurgeMark,
        is_caught_up: bool,
    },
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
