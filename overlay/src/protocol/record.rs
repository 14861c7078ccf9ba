//! The ledger's records, and which of two records with the same key wins.

use std::cmp::Ordering;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::acme::{Account, IssuedCertificate, OrderAttempt};
use super::divert::{Pin, SiteState};
use super::publish::Releases;
use super::purge::{PURGE_RING_SLOTS, Purge};
use crate::names::{NodeId, SiteName};

const DIGEST_BUCKETS: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub version: Version,
    pub fact: Fact,
}

/// A hybrid logical clock. Of two records with the same key, the greater version wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Milliseconds since 1970, or the highest stamp that the author had seen plus one, whichever
    /// is greater.
    pub stamp: u64,
    pub author: NodeId,
}

/// The content of a record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    State {
        site: SiteName,
        state: SiteState,
    },
    /// Each author numbers its purges from 0.
    Purge {
        author: NodeId,
        number: u64,
        purge: Purge,
    },
    Pin {
        site: SiteName,
        pin: Pin,
    },
    Certificate {
        site: SiteName,
        issued: Arc<IssuedCertificate>,
    },
    /// The latest order of a site's certificate.
    Attempt {
        site: SiteName,
        attempt: OrderAttempt,
    },
    Account {
        directory: String,
        email: Option<String>,
        account: Account,
    },
    Releases {
        site: SiteName,
        releases: Releases,
    },
}

/// What a fact is about. The ledger holds one record for each key.
///
/// A key is never sent, but its checksum chooses the record's bucket in a [`LedgerDigest`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum RecordKey {
    State(SiteName),
    /// An author, and a slot in that author's ring of purges.
    Purge(NodeId, u64),
    Pin(SiteName),
    Certificate(SiteName),
    Attempt(SiteName),
    /// An ACME directory and an email address.
    Account(String, Option<String>),
    Releases(SiteName),
}

/// A summary of a ledger: one checksum for each bucket of keys. A repair resends only the buckets
/// that differ.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedgerDigest(pub(crate) [u64; DIGEST_BUCKETS]);

impl Record {
    /// Whether this record replaces `held`, which has the same key.
    ///
    /// A node that has lost its disk may give a purge too low a number, or give two facts the same
    /// version. So a higher purge number always wins, and a checksum breaks a tie.
    pub(crate) fn replaces(&self, held: &Self) -> bool {
        let number = |record: &Self| match record.fact {
            Fact::Purge { number, .. } => number,
            _ => 0,
        };
        match (number(self), &self.version).cmp(&(number(held), &held.version)) {
            Ordering::Equal => self != held && checksum(self) > checksum(held),
            order => order.is_gt(),
        }
    }
}

impl Fact {
    pub(crate) fn key(&self) -> RecordKey {
        match self {
            Self::State { site, .. } => RecordKey::State(site.clone()),
            Self::Purge { author, number, .. } => {
                RecordKey::Purge(author.clone(), number % PURGE_RING_SLOTS)
            }
            Self::Releases { site, .. } => RecordKey::Releases(site.clone()),
            Self::Pin { site, .. } => RecordKey::Pin(site.clone()),
            Self::Certificate { site, .. } => RecordKey::Certificate(site.clone()),
            Self::Attempt { site, .. } => RecordKey::Attempt(site.clone()),
            Self::Account { directory, email, .. } => {
                RecordKey::Account(directory.clone(), email.clone())
            }
        }
    }
}

impl RecordKey {
    /// The index of this key's checksum in a [`LedgerDigest`].
    pub(crate) fn bucket(&self) -> usize {
        (checksum(self) % DIGEST_BUCKETS as u64) as usize
    }

    pub(crate) fn purge_author(&self) -> Option<&NodeId> {
        if let Self::Purge(author, _) = self { Some(author) } else { None }
    }
}

impl LedgerDigest {
    /// Adds a record, or removes it if it was added before.
    pub(crate) fn toggle(&mut self, record: &Record) {
        self.0[record.fact.key().bucket()] ^= checksum(record);
    }
}

pub(crate) fn checksum(value: &impl Serialize) -> u64 {
    let bytes = postcard::to_stdvec(value).expect("every part of a record has a known length");
    let mut sum = [0; 8];
    blake3::Hasher::new().update(&bytes).finalize_xof().fill(&mut sum);
    u64::from_le_bytes(sum)
}
