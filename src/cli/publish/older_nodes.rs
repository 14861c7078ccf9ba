//! Names the nodes that take a release, but are too old to serve all of it as it is meant.

use std::io::{self, Write};
use std::time::Duration;

use floodway_overlay::{NodeId, SiteName};
use futures_util::future::join_all;
use tokio::time::timeout;

use super::packing::Contents;
use crate::config::Config;
use crate::control::{Command, Operator, UNKNOWN_COMMAND};
use crate::publish::manifest::ROUTING_VERSION;
use crate::status::Status;

/// Publishing needs a way to only one node, so a firewall before the others must not hold it up.
const TIME_LIMIT: Duration = Duration::from_secs(2);

pub(super) async fn warn(
    config: &Config,
    operator: &Operator,
    status: &Status,
    site: &SiteName,
    contents: &Contents,
) {
    let Some(effect) = effect_of_age(contents) else { return };
    let is_current = async |node: &NodeId| match timeout(
        TIME_LIMIT,
        operator.ask::<u32>(node, &Command::RoutingVersion),
    )
    .await
    .ok()?
    {
        Ok(version) => Some(version >= ROUTING_VERSION),
        Err(why) => (why.to_string() == UNKNOWN_COMMAND).then_some(false),
    };
    let servers = status.nodes.iter().filter(|(name, node)| node.up && config.serves(name, site));
    let answers = join_all(servers.map(async |(node, _)| (node, is_current(node).await))).await;
    for (node, is_current) in answers {
        let doubt = match is_current {
            Some(true) => continue,
            Some(false) => "runs an older Floodway; until it is upgraded,",
            None => "cannot be asked for its version from here; if that is older,",
        };
        let _ = writeln!(io::stderr(), "warning: node {node} {doubt} it {effect}");
    }
}

/// What an older node would get wrong, if anything.
fn effect_of_age(contents: &Contents) -> Option<&'static str> {
    let needs_its_ending = |name: &str| {
        let name = name.rsplit('/').next().unwrap_or(name);
        name.ends_with(".html") && !["index.html", "404.html"].contains(&name)
    };
    if contents.has_rules() {
        Some("ignores _redirects and _headers, and serves no page without its .html")
    } else {
        contents.names().any(needs_its_ending).then_some("serves no page without its .html")
    }
}
