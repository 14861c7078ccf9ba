//! `floodway publish`, `unpublish`, `rollback` and `refresh`: change content everywhere at once.
//!
//! A [`folder`] is listed, its [`rules`] are checked, and [`packing`] makes a release of it. The
//! [`upload`] goes to one node, which leads the switch, after [`storing`] has seen to the large files.
//! [`watching`] does all that whenever the folder has changed.

mod folder;
mod media;
mod older_nodes;
mod packing;
mod rules;
mod storing;
mod upload;
mod watching;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use floodway_overlay::{ContentHash, Manner, NodeId, SiteName, Switched};

use self::folder::Folder;
use self::packing::Contents;
use super::target;
use crate::config::{Config, Needs};
use crate::control::{Command, Operator, note_down};
use crate::status::Status;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// The site, or one of its aliases
    site: String,
    /// The folder whose files become the site
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Stop serving the files that are gone at once, and not after ten minutes
    #[arg(long)]
    clean: bool,
    /// Keep running, and publish again whenever an upload to the folder has gone quiet
    #[arg(long)]
    watch: bool,
    /// For how long the folder must be quiet
    #[arg(long, value_name = "SECONDS", default_value = "2", requires = "watch")]
    #[arg(value_parser = watching::settling_time)]
    settle: Duration,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, Needs::Overlay)?;
    let site = target::site(&config, &options.site)?;
    Folder::check(&options.folder)?;
    let once = || {
        // A watch outlasts changes to the pool file and to its secret.
        let config = Config::load(path, Needs::Overlay)?;
        publish(&config, &target::site(&config, site.as_str())?, options)
    };
    if options.watch { watching::run(&options.folder, options.settle, once) } else { once() }
}

fn publish(config: &Config, site: &SiteName, options: &Options) -> Result<()> {
    let manner = if options.clean { Manner::Clean } else { Manner::Usual };
    let mut folder = Folder::list(&options.folder)?;
    folder.refuse_keys(config)?;
    folder.note_left_out();
    let rules = rules::take_from(&mut folder, config, site)?;
    let contents = Contents::of(folder, rules, config)?;
    let sent = Operator::run(config, async |operator| {
        let status = operator.status().await?;
        let sent = upload::run(config, operator, &status, site, (&contents, manner)).await?;
        older_nodes::warn(config, operator, &status, site, &contents).await;
        Ok(sent)
    })?;
    let (files, size) = (counted(contents.files, "file"), ByteSize(contents.bytes));
    let what = format!("release {:.12} of {site} ({files}, {size})", sent.release);
    let Some(switched) = sent.switched else {
        return Ok(writeln!(io::stdout(), "Nothing has changed: the pool serves {what}.")?);
    };
    let nodes = confirmed(config, [site], &switched, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Published {what} on {nodes}, by sending {}.", ByteSize(sent.bytes))?)
}

/// Publishes a release with no files, so that a rollback undoes it.
pub(crate) fn withdraw(path: &Path, site: &str) -> Result<()> {
    let config = Config::load(path, Needs::Overlay)?;
    let (site, nothing) = (target::site(&config, site)?, Contents::default());
    let sent = Operator::run(&config, async |it| {
        upload::run(&config, it, &it.status().await?, &site, (&nothing, Manner::Usual)).await
    })?;
    let Some(switched) = sent.switched else {
        return Ok(writeln!(io::stdout(), "Nothing has changed: {site} is not published.")?);
    };
    let nodes = confirmed(&config, [&site], &switched, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Withdrew the release of {site} on {nodes}.")?)
}

pub(crate) fn roll_back(path: &Path, site: &str) -> Result<()> {
    let config = Config::load(path, Needs::Overlay)?;
    let site = target::site(&config, site)?;
    let (release, switched): (ContentHash, _) = Operator::run(&config, async |operator| {
        let leader = leader(&config, &operator.status().await?, &site)?;
        let command = Command::Rollback { site: site.clone() };
        operator.ask(&leader, &command).await.with_context(|| format!("cannot roll {site} back"))
    })?;
    let nodes = confirmed(&config, [&site], &switched, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Rolled {site} back to release {release:.12} on {nodes}.")?)
}

const CATCHES_UP: &str = "it will catch up when it is back";

/// A live server of the site. The node that has just answered is likely the nearest.
fn leader(config: &Config, status: &Status, site: &SiteName) -> Result<NodeId> {
    let live = status.nodes.iter().filter(|(name, node)| node.up && config.serves(name, site));
    let best =
        live.min_by_key(|(name, it)| (it.cannot_serve.contains_key(site), **name != status.node));
    Ok(best.with_context(|| format!("no node that serves {site} is up"))?.0.clone())
}

/// Says on how many nodes a switch was made, unless it has not gone as it should.
pub(super) fn confirmed<'a>(
    config: &Config,
    sites: impl IntoIterator<Item = &'a SiteName> + Clone,
    switched: &Switched,
    for_the_absent: &str,
) -> Result<String> {
    note_down(&switched.down, for_the_absent);
    ensure!(!switched.is_outdone, "another release was published at the same time, and has won");
    let unconfirmed = Vec::from_iter(switched.unconfirmed.iter().map(NodeId::as_str));
    ensure!(
        unconfirmed.is_empty(),
        "the pool has switched, but no confirmation came from {}; see `floodway status`",
        unconfirmed.join(", ")
    );
    let serves = |node: &&NodeId| sites.clone().into_iter().any(|site| config.serves(node, site));
    let all = config.nodes.keys().filter(serves).count();
    Ok(format!("{} of {}", all.saturating_sub(switched.down.len()), counted(all, "node")))
}

pub(super) fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
