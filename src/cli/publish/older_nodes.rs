//! Warns of the nodes that accept a release, but are too old to serve all of it correctly.

use std::io::{self, Write};
use std::time::Duration;

use floodway_overlay::names::{NodeId, SiteName};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::pack::Contents;
use crate::config::Config;
use crate::control::{Command, Operator, UNKNOWN_COMMAND};
use crate::publish::manifest::ROUTING_VERSION;
use crate::status::Status;

/// Publishing needs to reach only one node, so a firewall in front of the others must not delay it
/// for long.
const TIME_LIMIT: Duration = Duration::from_secs(2);

pub(super) async fn warn(
    config: &Config,
    operator: &Operator,
    status: &Status,
    site: &SiteName,
    contents: &Contents,
) {
    let Some(effect) = effect_on_older_node(contents) else { return };
    let is_current = async |node: &NodeId| match timeout(
        TIME_LIMIT,
        operator.ask::<u32>(node, &Command::RoutingVersion),
    )
    .await
    .ok()?
    {
        Ok(version) => Some(version >= ROUTING_VERSION),
        Err(error) => (error.to_string() == UNKNOWN_COMMAND).then_some(false),
    };
    let servers = status.nodes.iter().filter(|(name, node)| node.up && config.serves(name, site));
    let answers = join_all(servers.map(async |(node, _)| (node, is_current(node).await))).await;
    for (node, is_current) in answers {
        let finding = match is_current {
            Some(true) => continue,
            Some(false) => "runs an older Floodway; until it is upgraded,",
            None => "cannot be asked for its version from here; if that is older,",
        };
        let _ = writeln!(io::stderr(), "warning: node {node} {finding} it {effect}");
    }
}

/// What an older node would get wrong, if anything.
fn effect_on_older_node(contents: &Contents) -> Option<&'static str> {
    let needs_html_suffix = |name: &str| {
        let name = name.rsplit('/').next().unwrap_or(name);
        name.ends_with(".html") && !["index.html", "404.html"].contains(&name)
    };
    if contents.has_rules() {
        Some("ignores _redirects and _headers, and serves no page without its .html")
    } else {
        contents.names().any(needs_html_suffix).then_some("serves no page without its .html")
    }
}
