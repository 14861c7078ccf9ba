//! The ten proxies of a replay.

use std::net::SocketAddr;

use anyhow::Result;

use super::origin::{OBJECT_BYTES, OBJECTS, SITES, path};
use crate::handover::demand::{PROXIES, RESPONSE_TIME};
use crate::processes::Nodes;

/// Returns once every proxy sees all the others, and holds every object.
pub(super) async fn start(policy: &str, origin: SocketAddr) -> Result<Nodes> {
    let uplink = OBJECT_BYTES as u128 * 1000 / RESPONSE_TIME.as_millis();
    let each = format!("roles: [proxy], slots: 1, uplink: {uplink}B/s, threads: 1, disk: 0");
    let sites = SITES.map(|site| format!("  {site}: {{origin: 'http://{origin}'}}\n")).concat();
    let rest = format!("overlay: {{handover: {{policy: {policy}}}}}\nsites:\n{sites}");
    let nodes = Nodes::start(PROXIES, &each, &rest).await?;
    let urls = |site| (0..OBJECTS).map(move |it| format!("http://{site}{}", path(it)));
    nodes.command("warm", SITES.into_iter().flat_map(urls)).await?;
    Ok(nodes)
}

/// The hand-over messages that the pool has sent so far.
pub(super) async fn messages(nodes: &Nodes) -> Result<usize> {
    let mut sent = 0;
    for proxy in 0..PROXIES {
        sent += nodes.metric(proxy, "floodway_handover_messages_total").await?;
    }
    Ok(sent)
}
