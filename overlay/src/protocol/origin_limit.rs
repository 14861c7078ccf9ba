//! How nodes tell each other how much of an origin's limit they may be using.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::names::SiteName;

/// A node takes a new id each time its share rises, since a reply to an earlier query may be older
/// than its new claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClaimQueryId(pub(crate) u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PermitClaim {
    /// The most requests that the node may have at the origin at once.
    pub(crate) permits: usize,
    /// The origin's limit in the node's own pool file.
    pub(crate) limit: usize,
}

pub type PermitClaims = BTreeMap<SiteName, PermitClaim>;
