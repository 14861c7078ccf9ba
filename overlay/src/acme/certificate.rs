//! A site's certificate as the pool keeps it, and when it should have another.
//!
//! Times are seconds since 1970.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// What the pool file asks of a certificate authority for one site.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Terms {
    /// The URL of the authority's ACME directory.
    pub directory: String,
    pub email: Option<String>,
    /// The site, its aliases and `*.<site>`.
    pub names: BTreeSet<String>,
}

/// PEM text that `Debug` does not show.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct PrivateKey(pub String);

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PrivateKey(..)")
    }
}

/// The pool's account with an authority, which every node that orders shares.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub url: String,
    pub key: PrivateKey,
}

/// What an authority hands out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    /// PEM text.
    pub chain: String,
    pub key: PrivateKey,
    pub not_before: u64,
    pub not_after: u64,
}

/// The names that an authority would not certify, each with its reason.
pub type LeftOut = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Issued {
    pub bundle: Bundle,
    pub directory: String,
    /// Those of the [`Terms`] that it is good for.
    pub names: BTreeSet<String>,
    pub left_out: LeftOut,
    /// When it came, and when the names left out were last tried, by the clock of who ordered.
    pub received: u64,
    pub tried: u64,
}

/// Why a site needs an order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Missing,
    Expiring,
    /// The pool file has other names for it, or another authority.
    Changed,
    /// What kept a name out may have been mended.
    LeftOut,
}

impl Issued {
    /// Whether it came of an order for these names, from this authority.
    pub fn answers(&self, terms: &Terms) -> bool {
        let was_asked = |name| self.names.contains(name) || self.left_out.contains_key(name);
        self.directory == terms.directory
            && self.names.is_subset(&terms.names)
            && terms.names.iter().all(was_asked)
    }

    pub(crate) fn needs_order(&self, terms: &Terms, wall: u64) -> Option<Cause> {
        if self.is_expiring(wall) {
            Some(Cause::Expiring)
        } else if !self.answers(terms) {
            Some(Cause::Changed)
        } else if self.names != terms.names && wall >= self.next_try() {
            Some(Cause::LeftOut)
        } else {
            None
        }
    }

    /// Whether so little of its life is left that a renewal must make do with the names it can get.
    pub(super) fn is_running_out(&self, wall: u64) -> bool {
        wall >= self.bundle.not_after.saturating_sub(self.life() / 6)
    }

    /// In the last third of its life. To a node whose clock is far ahead every certificate looks
    /// so, and it would order without end if it did not trust the one that it has just received.
    /// That trust ends after a sixth, or a clock that was two thirds ahead would cover the last third.
    fn is_expiring(&self, wall: u64) -> bool {
        let third = self.life() / 3;
        wall >= self.bundle.not_after.saturating_sub(third)
            && !(self.received..=self.received.saturating_add(third / 2)).contains(&wall)
    }

    fn life(&self) -> u64 {
        self.bundle.not_after.saturating_sub(self.bundle.not_before)
    }

    /// The wait doubles from an hour to a day.
    fn next_try(&self) -> u64 {
        self.tried.saturating_add(self.tried.saturating_sub(self.received).clamp(HOUR, DAY))
    }
}
