//! Keeps back the descriptors that a node needs to stay in its pool, and gives the cache the rest.

use floodway_dns::transport::tcp;
use floodway_overlay::roster::Role;
use tracing::warn;

use super::admin;
use crate::config::{Config, Node};
use crate::process::descriptor_limit;
use crate::{link, store};

/// The runtime's own, the state folder, the ledger, the logs, and operators' commands.
const PER_PROCESS: usize = 48;
const PER_ADDRESS: usize = 8;
/// For each other node: control connections both ways, port checks, and the status page's survey.
const PER_MEMBER: usize = 8;
/// Probes, a watched log and orders of certificates.
const PER_SITE: usize = 4;
/// The cache gets at least this many, even if that is over the limit.
const LEAST_FOR_CACHE: usize = 96;

pub(super) fn divide(config: &Config, node: &Node) {
    let dns = if node.has(Role::Dns) { tcp::DESCRIPTORS_PER_LISTENER } else { 0 };
    let store_callers = if node.has(Role::Store) { link::rpc::MAX_CALLERS } else { 0 };
    let kept_back = PER_PROCESS
        + store_callers
        + store::MAX_CALLS * config.with_role(Role::Store).count()
        + (PER_ADDRESS + dns + link::max_pending()) * node.listen.len()
        + admin::max_connections()
        + PER_MEMBER * config.nodes.len()
        + PER_SITE * config.sites.len();
    let (limit, needed) = (descriptor_limit(), kept_back + LEAST_FOR_CACHE);
    if limit < needed {
        warn!(
            "the limit on open files is {limit}, and a flood could use them all; raise it well \
             above {needed} with `ulimit -n` or LimitNOFILE"
        );
    }
    floodway_http::descriptors::set_limit(limit.max(needed) - kept_back);
}
