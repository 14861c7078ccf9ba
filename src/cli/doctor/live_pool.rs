//! The running pool, as its nodes report it.

use std::collections::BTreeMap;

use anyhow::{Error, Result};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_store::client::Census;
use futures_util::StreamExt;
use futures_util::future::join_all;
use jiff::Timestamp;

use super::checks::clocks::ClockOffset;
use crate::config::{Config, Node};
use crate::control::{Command, Operator, stats};
use crate::node::self_check::SelfCheck;
use crate::status::Status;
use crate::status::stats::PoolStats;
use crate::store::take_census;

pub(crate) struct LivePool<'a> {
    pub(crate) config: &'a Config,
    pub(crate) operator: &'a Operator,
    /// The reports of the nodes that answered.
    pub(crate) reports: BTreeMap<&'a NodeId, NodeReport>,
    /// The other nodes. Each is reported once, and left out of every later check.
    pub(crate) unreachable: Vec<(&'a NodeId, Error)>,
    /// From before any check has made requests of its own.
    pub(crate) stats: PoolStats,
    /// The store's shards, on the nodes that answered.
    pub(crate) census: Option<Census>,
}

impl<'a> LivePool<'a> {
    /// Asks every node for its report.
    pub(crate) async fn ask(config: &'a Config, operator: &'a Operator) -> Self {
        let ask = async |name| (name, NodeReport::ask(operator, name).await);
        let (mut reports, mut unreachable) = (BTreeMap::new(), Vec::new());
        for (name, outcome) in join_all(config.nodes.keys().map(ask)).await {
            match outcome {
                Ok(report) => drop(reports.insert(name, report)),
                Err(error) => unreachable.push((name, error)),
            }
        }
        let sites = reports
            .values()
            .next()
            .map(|it: &NodeReport| it.status.busiest_sites())
            .unwrap_or_default();
        let up = Vec::from_iter(reports.keys().copied().cloned());
        let (stats, census) = tokio::join!(
            stats::ask(operator, up.clone(), &sites).collect(),
            take_census(config, &operator.dialer, up)
        );
        Self { config, operator, reports, unreachable, stats, census }
    }

    /// The status of the node that sees the most others.
    pub(crate) fn status(&self) -> Option<&Status> {
        self.reports.values().map(|report| &report.status).min_by_key(|it| it.down().len())
    }

    /// The nodes that answered.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.reports.keys().map(|&name| &self.config.nodes[name])
    }

    /// The nodes that answered, and that serve `site`.
    pub(crate) fn servers(&self, site: &SiteName) -> impl Iterator<Item = &Node> {
        self.nodes().filter(|node| self.config.serves(&node.name, site))
    }
}

/// What one node says about itself and about the pool.
pub(crate) struct NodeReport {
    pub(crate) self_check: SelfCheck,
    pub(crate) status: Status,
    pub(crate) clock: ClockOffset,
}

impl NodeReport {
    async fn ask(operator: &Operator, node: &NodeId) -> Result<Self> {
        let asked = Timestamp::now().as_millisecond();
        let self_check: SelfCheck = operator.ask(node, &Command::SelfCheck).await?;
        let answered = Timestamp::now().as_millisecond();
        let clock = ClockOffset::measure(asked, self_check.clock, answered);
        Ok(Self { self_check, clock, status: operator.ask(node, &Command::Status).await? })
    }

    pub(crate) fn sees_as_up(&self, node: &NodeId) -> bool {
        self.status.nodes.get(node).is_some_and(|other| other.up)
    }
}
