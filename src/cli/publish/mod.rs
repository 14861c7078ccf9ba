//! `floodway publish`, `unpublish` and `rollback`: change a site's files on every node at once.
//!
//! In the order of a run:
//!
//! - `folder` lists the files, and `rules` checks `_redirects` and `_headers`.
//! - `pack` makes a release of them, with `media_type` and `compress`.
//! - `large_files` puts the large ones into the store.
//! - `upload` sends the release to one node, which leads the switch.
//! - `older_nodes` warns of nodes that cannot serve all of it.
//!
//! `watch` does all that again whenever the folder has changed. `kept_release` checks the large
//! files of an earlier release. It and `upload` read releases through `manifest_parts`.

mod compress;
mod folder;
mod kept_release;
mod large_files;
mod manifest_parts;
mod media_type;
mod older_nodes;
mod pack;
mod rules;
mod upload;
mod watch;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::publish::{ReleaseMode, SwitchReport};

use self::folder::Folder;
pub(crate) use self::kept_release::StoredFiles;
use self::pack::Contents;
use super::common::site_url::find_site;
use crate::config::{Config, FilesToLoad};
use crate::control::{Command, Operator, warn_of_down_nodes};
use crate::status::Status;
use crate::text::counted;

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
    #[arg(value_parser = watch::parse_settle_time)]
    settle: Duration,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let site = find_site(&config, &options.site)?;
    Folder::check(&options.folder)?;
    let once = || {
        // Loaded each time, since the pool file and its secret may change during a watch.
        let config = Config::load(path, FilesToLoad::SecretOnly)?;
        publish(&config, &find_site(&config, site.as_str())?, options)
    };
    if options.watch { watch::run(&options.folder, options.settle, once) } else { once() }
}

fn publish(config: &Config, site: &SiteName, options: &Options) -> Result<()> {
    let mode = if options.clean { ReleaseMode::Clean } else { ReleaseMode::Usual };
    let mut folder = Folder::list(&options.folder)?;
    folder.refuse_keys(config)?;
    folder.warn_of_left_out();
    let rules = rules::take_from(&mut folder, config, site)?;
    let contents = Contents::of(folder, rules, config)?;
    let sent = Operator::run(config, async |operator| {
        let status = operator.status().await?;
        let sent = upload::run(config, operator, &status, site, &contents, mode).await?;
        older_nodes::warn(config, operator, &status, site, &contents).await;
        Ok(sent)
    })?;
    let (files, size) = (counted(contents.files, "file"), ByteSize(contents.bytes));
    let what = format!("release {:.12} of {site} ({files}, {size})", sent.release);
    let Some(report) = sent.report else {
        return Ok(writeln!(io::stdout(), "Nothing has changed: the pool serves {what}.")?);
    };
    let nodes = check_switch(config, [site], &report, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Published {what} on {nodes}, by sending {}.", ByteSize(sent.bytes))?)
}

/// Publishes a release with no files, so that a rollback undoes it.
pub(crate) fn withdraw(path: &Path, site: &str) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let (site, nothing) = (find_site(&config, site)?, Contents::default());
    let sent = Operator::run(&config, async |it| {
        upload::run(&config, it, &it.status().await?, &site, &nothing, ReleaseMode::Usual).await
    })?;
    let Some(report) = sent.report else {
        return Ok(writeln!(io::stdout(), "Nothing has changed: {site} is not published.")?);
    };
    let nodes = check_switch(&config, [&site], &report, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Withdrew the release of {site} on {nodes}.")?)
}

pub(crate) fn roll_back(path: &Path, site: &str) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let site = find_site(&config, site)?;
    let (release, report): (ContentHash, _) = Operator::run(&config, async |operator| {
        let status = operator.status().await?;
        let leader = leader(&config, &status, &site)?;
        let checked = kept_release::check_rollback(&config, operator, &status, &site).await;
        checked.with_context(|| format!("cannot roll {site} back, so nothing has changed"))?;
        let command = Command::Rollback { site: site.clone() };
        operator.ask(&leader, &command).await.with_context(|| format!("cannot roll {site} back"))
    })?;
    let nodes = check_switch(&config, [&site], &report, CATCHES_UP)?;
    Ok(writeln!(io::stdout(), "Rolled {site} back to release {release:.12} on {nodes}.")?)
}

const CATCHES_UP: &str = "it will catch up when it is back";

/// Chooses the node that leads the switch: a live server of the site. The node that has just sent
/// the status is preferred, since it is likely the nearest.
fn leader(config: &Config, status: &Status, site: &SiteName) -> Result<NodeId> {
    let live = status.nodes.iter().filter(|(name, node)| node.up && config.serves(name, site));
    let best =
        live.min_by_key(|(name, it)| (it.cannot_serve.contains_key(site), **name != status.node));
    Ok(best.with_context(|| format!("no node that serves {site} is up"))?.0.clone())
}

/// Returns on how many nodes a switch was made, as in "2 of 3 nodes". Fails if another release has
/// won, or a live node has not confirmed.
pub(super) fn check_switch<'a>(
    config: &Config,
    sites: impl IntoIterator<Item = &'a SiteName> + Clone,
    report: &SwitchReport,
    consequence_if_down: &str,
) -> Result<String> {
    warn_of_down_nodes(&report.down, consequence_if_down);
    ensure!(!report.is_superseded, "another release was published at the same time, and has won");
    let unconfirmed = Vec::from_iter(report.unconfirmed.iter().map(NodeId::as_str));
    ensure!(
        unconfirmed.is_empty(),
        "the pool has switched, but no confirmation came from {}; see `floodway status`",
        unconfirmed.join(", ")
    );
    let serves = |node: &&NodeId| sites.clone().into_iter().any(|site| config.serves(node, site));
    let all = config.nodes.keys().filter(serves).count();
    Ok(format!("{} of {}", all.saturating_sub(report.down.len()), counted(all, "node")))
}
