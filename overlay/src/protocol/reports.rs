//! What a node reports about itself each second.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::names::SiteName;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Drawn at random when the sender starts.
    pub(crate) run: u64,
    pub(crate) sequence: u64,
    pub(crate) uptime: Duration,
    pub(crate) served: Arc<TrafficBySite>,
    pub(crate) queue: usize,
    pub(crate) overloaded: bool,
    pub(crate) unfit: Arc<BTreeMap<SiteName, UnfitReason>>,
    /// For each site, the stamp of the record of the release that the sender serves. A node that
    /// was away does not know that it is behind, so the receiver has to check.
    pub(crate) releases: Arc<BTreeMap<SiteName, u64>>,
}

/// Visitors' requests to a node for one site, and the bytes that they got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub requests: u64,
    pub bytes: u64,
}

impl Traffic {
    pub(crate) fn since(self, before: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(before.requests),
            bytes: self.bytes.saturating_sub(before.bytes),
        }
    }
}

impl AddAssign for Traffic {
    fn add_assign(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

/// The sites that a node serves or monitors, each with its traffic since the node started.
pub type TrafficBySite = BTreeMap<SiteName, Traffic>;

/// Why a live node cannot serve a site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum UnfitReason {
    Certificate,
    Shut(PublicPort),
    Leaving,
    Behind,
}

impl fmt::Display for UnfitReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Leaving => "it is stopping",
            Self::Behind => "it has yet to get the current release",
            Self::Certificate => "its certificate is out of date, missing, or not for this name",
            Self::Shut(PublicPort::Http) => "other nodes cannot connect to its HTTP port",
            Self::Shut(PublicPort::Https) => "other nodes cannot connect to its HTTPS port",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PublicPort {
    Http,
    Https,
}
