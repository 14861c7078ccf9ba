//! The facts that the whole pool agrees on, and how two versions of one are ordered.
//!
//! These types are both sent and stored. Variants are only ever added, and at the end.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::purge::RING;
use crate::{NodeId, Purge, SiteName};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    pub version: Version,
    pub fact: Fact,
}

/// A hybrid logical clock. Of two records with one key, the greater version wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Milliseconds since 1970, or one more than the author had seen if that is greater.
    pub stamp: u64,
    pub author: NodeId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fact {
    State {
        site: SiteName,
        state: SiteState,
    },
    /// The author's purges are numbered from 0.
    Purge {
        author: NodeId,
        number: u64,
        purge: Purge,
    },
}

/// What a fact is about. A fact replaces the older one with the same key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Key {
    State(SiteName),
    /// A place in the author's ring.
    Purge(NodeId, u64),
}

impl Key {
    pub(crate) fn purger(&self) -> Option<&NodeId> {
        if let Self::Purge(author, _) = self { Some(author) } else { None }
    }
}

impl Fact {
    pub(crate) fn key(&self) -> Key {
        match self {
            Self::State { site, .. } => Key::State(site.clone()),
            Self::Purge { author, number, .. } => Key::Purge(author.clone(), number % RING),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SiteState {
    Direct,
    Diverted(Reason),
}

impl SiteState {
    pub fn is_diverted(&self) -> bool {
        matches!(self, Self::Diverted(_))
    }
}

/// Why a site is diverted, in one word.
///
/// It is text so that a node still follows a newer monitor that diverts for a reason it never heard of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reason(Cow<'static, str>);

impl Reason {
    /// Requests passed the trigger rate.
    pub const RATE: Self = Self(Cow::Borrowed("rate"));
    /// Neither the monitor nor the site answered.
    pub const SILENT: Self = Self(Cow::Borrowed("silent"));
    /// The site has no monitor, and so is always diverted.
    pub const UNMONITORED: Self = Self(Cow::Borrowed("unmonitored"));
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
