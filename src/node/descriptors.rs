//! Keeps back the descriptors and the memory that a node needs to stay in its pool, and gives the
//! cache's connections the rest.

use bytesize::ByteSize;
use floodway_dns::transport::tcp;
use floodway_http::descriptors;
use floodway_overlay::roster::Role;
use tracing::{info, warn};

use super::admin;
use crate::config::{Config, Node};
use crate::process::descriptor_limit;
use crate::{link, store};

/// The runtime's own, the state folder, the ledger, the logs, and operators' commands.
const PER_PROCESS: usize = 48;
/// Each port is open twice, so that it can outlast the process.
const PER_ADDRESS: usize = 12;
/// For each other node: control connections both ways, port checks, and the status page's survey.
const PER_MEMBER: usize = 8;
/// Probes, a watched log and orders of certificates.
const PER_SITE: usize = 4;
/// The cache gets at least this many, even if that is over the limit.
const LEAST_FOR_CACHE: usize = 96;

/// The program itself, its threads' stacks, the pool's state and the compressor.
const MEMORY_PER_PROCESS: u64 = 32 << 20;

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
    let memory = floodway_http::memory::limit();
    let for_connections =
        memory_for_connections(memory, node.cache).try_into().unwrap_or(usize::MAX);
    descriptors::set_limits(limit.max(needed) - kept_back, for_connections);

    if config.sites.keys().any(|site| config.serves(&node.name, site)) {
        let (visitors, [all, cache]) =
            (descriptors::quotas().visitors.limit, [memory, node.cache].map(ByteSize));
        info!(
            "with {all} of memory, it keeps {cache} of copies and takes {visitors} visitors at once"
        );
        if node.cache > memory / 4 * 3 {
            warn!(
                "`cache` leaves too little memory for a crowd; lower it, or remove it to get the default"
            );
        }
    }
}

/// Even a `cache` that is too large leaves a quarter, since it may never fill.
fn memory_for_connections(memory: u64, cache: u64) -> u64 {
    memory.saturating_sub(cache + MEMORY_PER_PROCESS).max(memory / 4)
}
