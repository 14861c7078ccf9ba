//! `floodway status`: shows which nodes are up and which sites are diverted.

use std::io::{self, Write};
use std::path::Path;

use futures_util::StreamExt;

use crate::config::{Config, FilesToLoad};
use crate::control::{Operator, stats};
use crate::status::Summary;
use crate::status::stats::PoolStats;
use crate::store::take_census;

pub(crate) fn run(path: &Path, json: bool) -> anyhow::Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let (status, pool_stats, census) = Operator::run(&config, async |operator| {
        let status = operator.status().await?;
        let sites = status.busiest_sites();
        let (pool_stats, census) = tokio::join!(
            stats::ask(operator, status.up(), &sites).collect::<PoolStats>(),
            take_census(&config, &operator.dialer, status.up())
        );
        Ok((status, pool_stats, census))
    })?;
    let summary = Summary::of(&config, &status, &pool_stats, census.as_ref());
    let text = if json { summary.to_json() } else { summary.to_string() };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
