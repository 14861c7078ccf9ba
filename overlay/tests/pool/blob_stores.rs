//! Stands in for the nodes' stored releases. It does the publishing work that each member asks for,
//! whenever a test calls [`BlobStores::work`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use floodway_overlay::content::ContentHash;
use floodway_overlay::event::{Activation, PublishAction};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::publish::{ContentChange, SwitchId};
use floodway_overlay::time::Time;

use crate::driver::Pool;

#[derive(Default)]
pub(crate) struct BlobStores {
    pub(crate) stored: BTreeSet<(NodeId, ContentHash)>,
    /// The nodes owner transfers make no progress.
    pub(crate) slow: BTreeSet<NodeId>,
    /// When each switch took hold at each node, or is about to.
    pub(crate) moments: BTreeMap<(SwitchId, NodeId), Time>,
    activations: BTreeMap<(NodeId, SiteName), Vec<Activation>>,
    jobs: Vec<(NodeId, Job)>,
}

enum Job {
    Prepare(SwitchId, Arc<ContentChange>),
    Confirm(SwitchId, Time),
    CatchUp(SiteName),
}

impl BlobStores {
    pub(crate) fn served(&self, node: &NodeId, site: &SiteName, now: Time) -> Option<ContentHash> {
        let activations = self.activations.get(&(node.clone(), site.clone()))?;
        activations
            .iter()
            .rfind(|activation| activation.from <= now)
            .map(|activation| activation.release)
    }

    pub(crate) fn handle_event(&mut self, node: &NodeId, action: &PublishAction) {
        let job = match action.clone() {
            PublishAction::Prepare { id, change, .. } => Job::Prepare(id, change),
            PublishAction::CatchUp(site) => Job::CatchUp(site),
            PublishAction::Switch { id, at, .. } => {
                self.moments.insert((id, node.clone()), at);
                Job::Confirm(id, at)
            }
            PublishAction::Forget(forgotten) => {
                let is_forgotten =
                    |job: &Job| matches!(job, Job::Prepare(id, _) if *id == forgotten);
                return self.jobs.retain(|(owner, job)| owner != node || !is_forgotten(job));
            }
            PublishAction::Schedule { site, activations } => {
                for Activation { release, .. } in &activations {
                    assert!(
                        self.stored.contains(&(node.clone(), *release)),
                        "{node} lacks the release"
                    );
                }
                return drop(self.activations.insert((node.clone(), site), activations));
            }
        };
        self.jobs.push((node.clone(), job));
    }

    pub(crate) fn forget(&mut self, node: &NodeId) {
        self.jobs.retain(|(owner, _)| owner != node);
        self.activations.retain(|(owner, _), _| owner != node);
    }

    pub(crate) fn work(&mut self, pool: &mut Pool) {
        for (node, job) in std::mem::take(&mut self.jobs) {
            if !(pool.is_awake(&node) && self.try_job(pool, &node, &job)) {
                self.jobs.push((node, job));
            }
        }
    }

    /// Returns whether the job is finished.
    fn try_job(&mut self, pool: &mut Pool, node: &NodeId, job: &Job) -> bool {
        let name = node.as_str();
        match job {
            Job::Confirm(_, at) if pool.now() < *at => return false,
            Job::Confirm(id, _) => pool.call(name, |it, now| it.handle_switched(now, *id)),
            _ if self.slow.contains(node) => return false,
            Job::Prepare(id, change) => {
                let outcome = match &**change {
                    ContentChange::Release { release, .. } => self.obtain(pool, node, *release),
                    ContentChange::Refresh(_) => Ok(()),
                };
                pool.call(name, |member, now| member.handle_prepared(now, *id, outcome));
            }
            Job::CatchUp(site) => {
                let Some(release) = pool.member(name).missing_release(site) else { return true };
                if self.obtain(pool, node, release).is_err() {
                    return false;
                }
                pool.call(name, |member, now| member.handle_release_fetched(now, site, release));
            }
        }
        true
    }

    fn obtain(&mut self, pool: &Pool, node: &NodeId, release: ContentHash) -> Result<(), String> {
        let has = |node: &NodeId| self.stored.contains(&(node.clone(), release));
        if !has(node) && pool[node].is_disk_stuck {
            return Err("has a full disk".into());
        }
        if !has(node) && !pool.awake().any(|other| has(&other) && pool.are_linked(node, &other)) {
            return Err("finds no node that has it".into());
        }
        self.stored.insert((node.clone(), release));
        Ok(())
    }
}
