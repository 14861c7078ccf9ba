//! `floodway doctor`: finds out whether a running pool would work if the crowd came now.
//!
//! - [`live_pool`] asks each node for its own report, over the overlay port.
//! - [`checks`] try everything else from this machine, with [`clients`] that act as a resolver or a
//!   visitor would. Each check returns [`findings`].
//! - [`real_ip`] prints the settings that the web server needs.

mod checks;
mod clients;
mod findings;
mod live_pool;
mod real_ip;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use floodway_overlay::names::SiteName;
use futures_util::{StreamExt, stream};

use self::checks::{
    certificates, costs, delegation, front_page, mirror, nodes, ports, steering, store,
};
use self::clients::dns::{self, Resolver};
use self::findings::{Level, Section};
use self::live_pool::LivePool;
use crate::config::{Config, FilesToLoad};
use crate::control::Operator;
use crate::text::counted;

/// Each site is fetched through all its nodes at once, and sites may share a weak server.
const SITES_AT_ONCE: usize = 4;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// Ask this resolver, an address with or without a port, and not the system's
    #[arg(long, value_name = "ADDR", value_parser = dns::server_address)]
    resolver: Option<SocketAddr>,
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let resolver = options.resolver.map_or_else(Resolver::system, Resolver::at);
    let run = async |operator: &Operator| Ok(run_checks(&config, operator, &resolver).await);
    let sections = Operator::run(&config, run)?;
    let count = |level| sections.iter().map(|section| section.count(level)).sum::<usize>();
    let (failures, warnings) = (count(Level::Failure), count(Level::Warning));

    let mut out = anstream::stdout().lock();
    let written = print(&mut out, &config, &sections);
    // This comes before any error from printing, since a closed pipe counts as a success.
    ensure!(failures == 0, "the pool is not ready: {}", totals(failures, warnings));
    written?;
    Ok(writeln!(out, "The pool is ready: {}.", totals(failures, warnings))?)
}

async fn run_checks(config: &Config, operator: &Operator, resolver: &Resolver) -> Vec<Section> {
    let pool = LivePool::ask(config, operator).await;
    let nodes = Section::new("Nodes", nodes::check(&pool));
    if pool.reports.is_empty() {
        return vec![nodes];
    }

    let site = async |name: &SiteName| {
        let (steered, fetched, published, certified) = tokio::join!(
            steering::check(config, name),
            front_page::check(&pool, name),
            store::check_release(&pool, name),
            certificates::check(&pool, name)
        );
        let (costs, mirror) = (costs::check(&pool, name), mirror::check(&pool, name));
        Section::new(
            format!("Site {name}"),
            [steered, fetched, Vec::from_iter(published), costs, mirror, certified].concat(),
        )
    };
    let (ports, delegation, sites) = tokio::join!(
        ports::check(&pool),
        delegation::check(&pool, resolver),
        stream::iter(config.sites.keys()).map(site).buffered(SITES_AT_ONCE).collect::<Vec<_>>()
    );
    let general = [nodes, Section::new("Ports", ports), Section::new("Delegation", delegation)];
    let store = store::check(&pool).map(|findings| Section::new("Store", findings));
    general.into_iter().chain(store).chain(sites).collect()
}

/// The settings come first, so that the findings are what stays on the screen.
fn print(out: &mut impl Write, config: &Config, sections: &[Section]) -> io::Result<()> {
    write!(out, "{}", real_ip::advice(config))?;
    sections.iter().try_for_each(|section| writeln!(out, "{section}"))
}

fn totals(failures: usize, warnings: usize) -> String {
    format!("{}, {}", counted(failures, "failure"), counted(warnings, "warning"))
}
