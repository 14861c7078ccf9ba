//! The commands that a node obeys, and what each returns.

use std::collections::BTreeMap;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::Record;
use floodway_overlay::protocol::divert::Pin;
use floodway_overlay::protocol::purge::Purge;
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    /// Returns a [`Status`](crate::status::Status).
    Status,
    /// Returns the node's figures for the status page, in detail for these sites.
    #[serde(rename = "account")]
    Stats { sites: Vec<SiteName> },
    /// Returns a [`Confirmation`].
    Purge { purge: Purge },
    /// Returns, for each URL, how long the node's copy stays fresh, or why it has none.
    Warm { urls: Vec<String> },
    /// Returns a [`SwitchReport`](floodway_overlay::protocol::publish::SwitchReport).
    Refresh { urls: BTreeMap<SiteName, Vec<String>> },
    /// Returns the release that the site has gone back to, and a
    /// [`SwitchReport`](floodway_overlay::protocol::publish::SwitchReport).
    Rollback { site: SiteName },
    /// Returns the node's [`ROUTING_VERSION`](crate::publish::manifest::ROUTING_VERSION).
    RoutingVersion,
    /// Returns the [`Record`] that the node has written, and sent to the others.
    Pin { site: SiteName, pin: Pin },
    /// Returns null once the node has the record on its disk.
    #[serde(rename = "keep")]
    StoreRecord { record: Record },
    /// Returns the node's checks of itself, for `floodway doctor`.
    #[serde(rename = "testify")]
    SelfCheck,
    /// Returns what is wrong with the site's origin, as seen from the node, or null.
    Probe { site: SiteName },
    /// Returns, for each mirror that the node keeps, a checksum of each bucket of its manifest.
    Mirrors,
    /// Returns the entries in one of those buckets.
    MirrorEntries { site: SiteName, bucket: usize },
}

/// The result of a change to the whole pool. The nodes that are not listed have made the change.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Confirmation {
    pub(crate) down: Vec<NodeId>,
    /// Nodes that are up, but did not confirm the change in time.
    pub(crate) unconfirmed: Vec<NodeId>,
}
