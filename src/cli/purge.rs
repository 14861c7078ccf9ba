//! `floodway purge`: drops or outdates copies on every node.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use floodway_http::policy::escapes::likely_spellings;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::purge::{Purge, PurgeMode, PurgeTarget};

use super::UsageError;
use super::common::site_url::{SiteUrl, find_site};
use crate::config::{Config, FilesToLoad};
use crate::control::{Command, Confirmation, Operator, warn_of_down_nodes};

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("what").required(true).args(["urls", "prefix", "site"])))]
pub(crate) struct Options {
    /// Drop these URLs, with all their variants
    #[arg(value_name = "URL")]
    urls: Vec<String>,
    /// Drop every URL that begins with this
    #[arg(long, value_name = "URL")]
    prefix: Option<String>,
    /// Drop the whole site, or with --tag a part of it
    #[arg(long)]
    site: Option<String>,
    /// Drop only what has this in Cache-Tag or Surrogate-Key; may be repeated
    #[arg(long, requires = "site", conflicts_with_all = ["urls", "prefix"], value_delimiter = ',')]
    tag: Vec<String>,
    /// Fetch the pages anew, but keep the old copies in case the origin fails
    #[arg(long)]
    soft: bool,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let purges = options.purges(&config)?;
    let (mut down, mut unconfirmed) = (BTreeSet::new(), BTreeSet::new());
    Operator::run(&config, async |operator| {
        let node = operator.status().await?.node;
        for purge in purges {
            let asked = operator.ask::<Confirmation>(&node, &Command::Purge { purge }).await;
            let confirmation = asked
                .with_context(|| format!("node {node} did not finish the purge; run it again"))?;
            down.extend(confirmation.down);
            unconfirmed.extend(confirmation.unconfirmed);
        }
        Ok(())
    })?;
    let acted = config.nodes.len().saturating_sub(down.len());
    warn_of_down_nodes(&Vec::from_iter(down), "it will purge when it is back");
    let unconfirmed: Vec<_> = unconfirmed.iter().map(NodeId::as_str).collect();
    ensure!(
        unconfirmed.is_empty(),
        "no confirmation came from {}, which may still serve old copies; run the purge again",
        unconfirmed.join(", ")
    );
    Ok(writeln!(io::stdout(), "Purged on {acted} of {} nodes.", config.nodes.len())?)
}

impl Options {
    fn purges(&self, config: &Config) -> Result<Vec<Purge>, UsageError> {
        let mut targets = BTreeMap::<SiteName, Vec<PurgeTarget>>::new();
        let mut add = |text: &str, target: fn(String) -> PurgeTarget| {
            let page = SiteUrl::parse(config, text)?;
            // A `*` taken literally would match nothing, and the purge would seem to have worked.
            if let Some((prefix, _)) = text.split_once('*') {
                let fix = format!(
                    "`--prefix {prefix}` drops all that begins so, and `%2A` is a `*` itself"
                );
                return Err(UsageError(format!("a purge has no wildcards; {fix}")));
            }
            targets
                .entry(page.site.clone())
                .or_default()
                .extend(spellings(text, &page).map(target));
            Ok(())
        };
        self.urls.iter().try_for_each(|url| add(url, PurgeTarget::Path))?;
        self.prefix.iter().try_for_each(|prefix| add(prefix, PurgeTarget::Prefix))?;
        if self.tag.iter().any(|tag| tag.trim().is_empty()) {
            return Err(UsageError("a tag is empty; without --tag the whole site goes".into()));
        }
        if let Some(site) = &self.site {
            let tags = self.tag.iter().map(|tag| PurgeTarget::Tag(tag.trim().into()));
            let everything = self.tag.is_empty().then(|| PurgeTarget::Prefix("/".into()));
            targets.insert(find_site(config, site)?, tags.chain(everything).collect());
        }
        let too_long =
            |_| UsageError("a URL or tag is over 8 KB long; purge it by a prefix".into());
        let mode = if self.soft { PurgeMode::Soft } else { PurgeMode::Hard };
        let purges = targets
            .into_iter()
            .map(|(site, targets)| Purge::of(&site, targets, mode).map_err(too_long));
        Ok(purges.collect::<Result<Vec<_>, _>>()?.concat())
    }
}

/// The likely spellings of `page`, which is the URL as a browser would send it, and also the URL as
/// it was `typed`, since other clients send it unchanged.
fn spellings(typed: &str, page: &SiteUrl) -> impl Iterator<Item = String> {
    let as_typed = typed.parse::<http::Uri>().ok().and_then(|uri| uri.into_parts().path_and_query);
    let mut all = likely_spellings(page.target());
    all.extend(as_typed.map(|it| it.to_string()));
    all.into_iter()
}
