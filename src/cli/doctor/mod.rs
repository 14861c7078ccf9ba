//! `floodway doctor`: finds out whether a running pool would work if the crowd came now.
//!
//! Each node gives its [`testimony`] over the overlay port. Everything else is tried from
//! this machine, as a resolver or a visitor would. Each check gives [`findings`].

mod certificates;
mod clocks;
mod delegation;
mod dns;
mod fetching;
mod findings;
mod handshake;
mod nodes;
mod origin;
mod ports;
mod real_ip;
mod sharing;
mod steering;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::Args;
use floodway_overlay::{NodeId, SiteName};
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use self::dns::Resolver;
use self::findings::{Level, Section};
use self::nodes::Interview;
use crate::config::{Config, FilesToLoad, Node};
use crate::control::Operator;

/// Each site is fetched through all its nodes at once, and sites may share a weak server.
const SITES_AT_ONCE: usize = 4;

#[derive(Debug, Args)]
pub(crate) struct Options {
    /// Ask this resolver, an address with or without a port, and not the system's
    #[arg(long, value_name = "ADDR", value_parser = dns::server_address)]
    resolver: Option<SocketAddr>,
}

/// The pool under examination.
struct Patient<'a> {
    config: &'a Config,
    operator: &'a Operator,
    /// The nodes that answered. The others are reported once, and left out of every later check.
    heard: BTreeMap<&'a NodeId, Interview>,
}

impl Patient<'_> {
    fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.heard.keys().map(|&name| &self.config.nodes[name])
    }

    fn servers(&self, site: &SiteName) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| self.config.serves(&node.name, site))
    }
}

pub(crate) fn run(path: &Path, options: &Options) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let resolver = options.resolver.map_or_else(Resolver::of_the_system, Resolver::at);
    let sections =
        Operator::run(&config, async |operator| Ok(examine(&config, operator, &resolver).await))?;
    let count = |level| sections.iter().map(|section| section.count(level)).sum::<usize>();
    let (failures, warnings) = (count(Level::Failure), count(Level::Warning));

    let mut out = anstream::stdout().lock();
    let written = print(&mut out, &config, &sections);
    // Before the writing's own error: a reader that left early must not make this a success.
    ensure!(failures == 0, "the pool is not ready: {}", tally(failures, warnings));
    written?;
    Ok(writeln!(out, "The pool is ready: {}.", tally(failures, warnings))?)
}

async fn examine(config: &Config, operator: &Operator, resolver: &Resolver) -> Vec<Section> {
    let ask = async |name| (name, Interview::of(operator, name).await);
    let (mut heard, mut silent) = (BTreeMap::new(), Vec::new());
    for (name, outcome) in join_all(config.nodes.keys().map(ask)).await {
        match outcome {
            Ok(interview) => drop(heard.insert(name, interview)),
            Err(error) => silent.push((name, error)),
        }
    }
    let patient = Patient { config, operator, heard };
    let nodes = Section::new("Nodes", nodes::check(&patient, &silent));
    if patient.heard.is_empty() {
        return vec![nodes];
    }

    let site = async |name: &SiteName| {
        let (steered, fetched, certified) = tokio::join!(
            steering::check(config, name),
            fetching::check(&patient, name),
            certificates::check(&patient, name)
        );
        Section::new(format!("Site {name}"), [steered, fetched, certified].concat())
    };
    let (ports, delegation, sites) = tokio::join!(
        ports::check(&patient),
        delegation::check(&patient, resolver),
        stream::iter(config.sites.keys()).map(site).buffered(SITES_AT_ONCE).collect::<Vec<_>>()
    );
    let pool = [nodes, Section::new("Ports", ports), Section::new("Delegation", delegation)];
    pool.into_iter().chain(sites).collect()
}

/// The settings come first, so that the findings are what stays on the screen.
fn print(out: &mut impl Write, config: &Config, sections: &[Section]) -> io::Result<()> {
    write!(out, "{}", real_ip::advice(config))?;
    sections.iter().try_for_each(|section| writeln!(out, "{section}"))
}

fn tally(failures: usize, warnings: usize) -> String {
    format!("{}, {}", counted(failures, "failure"), counted(warnings, "warning"))
}

fn counted(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn list(items: impl IntoIterator<Item: ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", ")
}
