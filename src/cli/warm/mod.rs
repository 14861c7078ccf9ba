//! `floodway warm`: fills every proxy ahead of a crowd.
//!
//! - [`sitemap`] turns a sitemap into URLs, and [`fetch`] downloads a sitemap through a node.
//! - [`summary`] tells the operator which URLs left no copy.

mod fetch;
mod sitemap;
mod summary;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};
use floodway_overlay::names::NodeId;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};

use self::sitemap::SitemapPages;
use self::summary::{Freshness, Summary};
use super::common::site_url::SiteUrl;
use crate::config::{Config, FilesToLoad};
use crate::control::{Command, Operator, warn_of_down_nodes};

/// URLs in one command.
const BATCH_SIZE: usize = 4;
/// For each node. All proxies go through the list in the same order, so the origin gets about
/// `BATCH_SIZE * BATCHES_AT_ONCE` requests at once.
const BATCHES_AT_ONCE: usize = 2;

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("what").required(true).args(["urls", "sitemap"])))]
pub(crate) struct Options {
    /// Fill these URLs
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// Fill all that this sitemap, or index of sitemaps, lists; also a file
    #[arg(long, value_name = "URL")]
    sitemap: Option<String>,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let mut pages = options
        .urls
        .iter()
        .map(|url| SiteUrl::parse(&config, url))
        .collect::<Result<Vec<_>, _>>()?;
    Operator::run(&config, async |operator| {
        let down = operator.status().await?.down();
        let nodes = LiveNodes { config: &config, operator, down: &down };
        let mut unread = 0;
        if let Some(sitemap) = &options.sitemap {
            SitemapPages { pages, unread } = sitemap::pages(&nodes, sitemap).await?;
        }
        let mut seen = BTreeSet::new();
        pages.retain(|page| seen.insert(page.url.clone()));
        let missed =
            down.iter().filter(|&node| pages.iter().any(|page| config.serves(node, &page.site)));
        warn_of_down_nodes(&Vec::from_iter(missed.cloned()), "it will come back cold");
        warm(&nodes, &pages).await?;
        ensure!(
            unread == 0,
            "{unread} of the sitemaps could not be read whole, so pages may be cold"
        );
        Ok(())
    })
}

/// The nodes that are up, and the means to reach them.
struct LiveNodes<'a> {
    config: &'a Config,
    operator: &'a Operator,
    down: &'a [NodeId],
}

impl LiveNodes<'_> {
    fn serving(&self, page: &SiteUrl) -> Result<Vec<&NodeId>> {
        let serves =
            |node: &&NodeId| !self.down.contains(node) && self.config.serves(node, &page.site);
        let nodes: Vec<_> = self.config.nodes.keys().filter(serves).collect();
        ensure!(!nodes.is_empty(), "no node that serves {} is up", page.site);
        Ok(nodes)
    }
}

async fn warm(nodes: &LiveNodes<'_>, pages: &[SiteUrl]) -> Result<()> {
    let mut lists = BTreeMap::<&NodeId, Vec<String>>::new();
    for page in pages {
        nodes
            .serving(page)?
            .into_iter()
            .for_each(|node| lists.entry(node).or_default().push(page.url.to_string()));
    }
    let bar = ProgressBar::new(lists.values().map(|urls| urls.len() as u64).sum());
    bar.set_style(ProgressStyle::with_template(
        "Warming {wide_bar} {pos}/{len} copies, {eta} left",
    )?);
    let summary = RefCell::new(Summary::default());
    let warm_batch = async |node: &NodeId, urls: &[String]| {
        let command = Command::Warm { urls: urls.to_vec() };
        let results: Vec<Freshness> = nodes.operator.ask(node, &command).await?;
        urls.iter()
            .zip(results)
            .for_each(|(url, freshness)| summary.borrow_mut().record(url, freshness));
        bar.inc(urls.len() as u64);
        anyhow::Ok(())
    };
    let warm_node = async |(&node, urls): (&&NodeId, &Vec<String>)| {
        let batches = stream::iter(urls.chunks(BATCH_SIZE)).map(Ok);
        let warmed =
            batches.try_for_each_concurrent(BATCHES_AT_ONCE, |urls| warm_batch(node, urls)).await;
        warmed.err().map(|error| format!("node {node} did not finish: {error:#}"))
    };
    let failures: Vec<_> =
        join_all(lists.iter().map(warm_node)).await.into_iter().flatten().collect();
    bar.finish_and_clear();
    ensure!(failures.is_empty(), failures.join("\n"));
    summary.into_inner().report(pages.len(), lists.len())
}
