//! `floodway pin`: overrides a site's monitor, on every node.

use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use floodway_overlay::names::NodeId;
use floodway_overlay::protocol::Record;
use floodway_overlay::protocol::divert::Pin;
use futures_util::future::join_all;

use super::UsageError;
use super::common::site_url::find_site;
use crate::config::{Config, FilesToLoad};
use crate::control::{Command, Operator, warn_of_down_nodes};

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The site, or one of its aliases
    site: String,
    /// Where its visitors go
    #[arg(ignore_case = true)]
    state: State,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum State {
    /// To the site's own address, even in a crowd
    Direct,
    /// To the proxies, even in calm times
    Diverted,
    /// Wherever the monitor says
    Auto,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let site = find_site(&config, &options.site)?;
    let (pin, outcome) = match options.state {
        State::Direct if config.sites[&site].direct.is_empty() => {
            let problem = "has no address of its own to send visitors to; give it `direct`";
            return Err(UsageError(format!("{site} {problem}")).into());
        }
        State::Direct => (Pin::Direct, "is pinned direct"),
        State::Diverted => (Pin::Diverted, "is pinned diverted"),
        State::Auto => (Pin::Auto, "is no longer pinned"),
    };
    let (down, failures) = Operator::run(&config, async |operator| {
        let status = operator.status().await?;
        let (author, down) = (&status.node, status.down());
        let record = operator.ask(author, &Command::Pin { site: site.clone(), pin }).await;
        let record = record.with_context(|| format!("node {author} did not take the pin"))?;
        let live = config.nodes.keys().filter(|node| !down.contains(node));
        let failures = join_all(live.map(|node| send_record(operator, node, &record))).await;
        Ok((down, Vec::from_iter(failures.into_iter().flatten())))
    })?;
    warn_of_down_nodes(&down, "it will follow when it is back");
    ensure!(failures.is_empty(), "not every node has confirmed the pin{}", failures.concat());
    let (all, acted) = (config.nodes.len(), config.nodes.len().saturating_sub(down.len()));
    Ok(writeln!(io::stdout(), "{site} {outcome}, on {acted} of {all} nodes.")?)
}

/// Returns a line for the error message if `node` does not confirm.
async fn send_record(operator: &Operator, node: &NodeId, record: &Record) -> Option<String> {
    let kept = operator.ask::<()>(node, &Command::StoreRecord { record: record.clone() }).await;
    kept.err().map(|error| format!("\n  {node}: {error:#}"))
}
