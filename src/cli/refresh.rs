//! `floodway refresh`: new copies from the origin, on every node at once.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::purge::Purge;

use super::UsageError;
use super::common::site_url::SiteUrl;
use super::publish::check_switch;
use crate::config::{Config, FilesToLoad};
use crate::control::{Command, Operator};
use crate::text::counted;

/// The list must fit into one control message, and into the ledger's bounded list of purges.
const MAX_URLS: usize = 1000;
const MAX_BYTES: usize = 128 << 10;

pub(crate) fn run(path: &Path, typed: &[String]) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let urls = by_site(&config, typed)?;
    let report = Operator::run(&config, async |operator| {
        let (leader, command) =
            (operator.status().await?.node, Command::Refresh { urls: urls.clone() });
        operator.ask(&leader, &command).await.context("not refreshed")
    })?;
    let nodes =
        check_switch(&config, urls.keys(), &report, "it will drop its copies when it is back")?;
    let urls = counted(urls.values().map(Vec::len).sum(), "URL");
    Ok(writeln!(io::stdout(), "Refreshed {urls} on {nodes}.")?)
}

fn by_site(
    config: &Config,
    typed: &[String],
) -> Result<BTreeMap<SiteName, Vec<String>>, UsageError> {
    let (mut urls, mut seen) = (BTreeMap::<_, Vec<_>>::new(), BTreeSet::new());
    for text in typed {
        let SiteUrl { site, url } = SiteUrl::parse(config, text)?;
        if config.sites[&site].origin.is_none() {
            let fix = "change its files, and run `floodway publish`";
            return Err(UsageError(format!("{site} has no origin to refresh from; {fix}")));
        }
        if url.as_str().len() > Purge::MAX_BYTES / 2 {
            return Err(UsageError("a URL is over 4 KB long; purge it by a prefix".into()));
        }
        if seen.insert(url.clone()) {
            urls.entry(site).or_default().push(url.into());
        }
    }
    if seen.len() > MAX_URLS || seen.iter().map(|url| url.as_str().len()).sum::<usize>() > MAX_BYTES
    {
        let limit = format!("{MAX_URLS} URLs of {} KiB in all", MAX_BYTES >> 10);
        return Err(UsageError(format!("one refresh takes {limit} at most; split the list")));
    }
    Ok(urls)
}
