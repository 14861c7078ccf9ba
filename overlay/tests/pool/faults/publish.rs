//! A switch happens everywhere or nowhere, and no two nodes pass through releases in another order.

use std::collections::{BTreeMap, BTreeSet};

use floodway_overlay::content::ContentHash;
use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::publish::{ContentChange, ReleaseMode, SwitchId};
use floodway_overlay::protocol::purge::PurgeTarget;
use floodway_overlay::roster::Role;
use floodway_overlay::time::Time;
use rand::RngExt;

use super::{Invariant, World, addressless_site};
use crate::blob_stores::BlobStores;
use crate::driver::Pool;
use crate::site;

#[derive(Default)]
pub(super) struct Switches {
    stores: BlobStores,
    begun: BTreeMap<SwitchId, (Time, ContentChange)>,
    open: BTreeSet<(NodeId, SwitchId)>,
    abandoned: BTreeSet<SwitchId>,
    /// For the site that is never rolled back: the releases that each node has served since it started.
    seen: BTreeMap<NodeId, Vec<ContentHash>>,
    /// The first of each pair has been served before the second.
    order: BTreeSet<(ContentHash, ContentHash)>,
}

impl Switches {
    fn begin(&mut self, pool: &mut Pool, leader: &NodeId, change: ContentChange) {
        let id = pool.call(leader.as_str(), |member, now| member.begin_switch(now, change.clone()));
        self.begun.insert(id, (pool.now(), change));
        self.open.insert((leader.clone(), id));
    }

    fn publish(&mut self, pool: &mut Pool, leader: &NodeId, site: SiteName) {
        let release = ContentHash::of(&self.begun.len().to_le_bytes());
        self.stores.stored.insert((leader.clone(), release));
        self.begin(
            pool,
            leader,
            ContentChange::Release { site, release, mode: ReleaseMode::Usual },
        );
    }

    /// If every node that had a release loses its disk, the operator has to publish again.
    fn replace_what_is_lost(&mut self, pool: &mut Pool) {
        let Some(leader) = pool.awake().find(|node| pool.roster.has(node, Role::Proxy)) else {
            return;
        };
        for site in [site(), addressless_site()] {
            let current =
                pool.member(leader.as_str()).ledger().releases(&site).map(|it| it.current);
            if current.is_some_and(|it| self.stores.stored.iter().all(|(_, other)| *other != it)) {
                self.publish(pool, &leader, site);
            }
        }
    }

    fn note_order(&mut self, pool: &Pool) {
        for node in pool.awake() {
            let seen = self.seen.entry(node.clone()).or_default();
            let served = self.stores.served(&node, &addressless_site(), pool.now());
            let Some(served) = served.filter(|served| seen.last() != Some(served)) else {
                continue;
            };
            for &before in &*seen {
                let is_reversed = before == served || self.order.contains(&(served, before));
                assert!(!is_reversed, "{node} goes from {before:?} back to {served:?}");
                self.order.insert((before, served));
            }
            seen.push(served);
        }
    }
}

impl Invariant for Switches {
    fn tick(&mut self, world: &mut World) {
        self.note_order(&world.pool);
        self.stores.work(&mut world.pool);
        if !world.is_injecting && self.open.is_empty() {
            self.replace_what_is_lost(&mut world.pool);
        }
        // Switches often come in pairs, so that they overlap.
        let count =
            if world.sometimes(0.8, None).is_some() { world.rng.random_range(1..=2) } else { 0 };
        for _ in 0..count {
            let Some(leader) = world.any_awake(Some(Role::Proxy)) else { return };
            let (World { pool, rng, .. }, site) = (&mut *world, site());
            let releases = pool.member(leader.as_str()).ledger().releases(&site);
            match (rng.random_range(0..6), releases.and_then(|it| it.earlier.first().copied())) {
                (0, Some(release)) => {
                    self.begin(
                        pool,
                        &leader,
                        ContentChange::Release { site, release, mode: ReleaseMode::Rollback },
                    );
                }
                (1, _) => {
                    let urls = vec![format!("http://{site}/news")];
                    self.begin(pool, &leader, ContentChange::Refresh([(site, urls)].into()));
                }
                (0 | 2, _) => self.publish(pool, &leader, site),
                _ => self.publish(pool, &leader, addressless_site()),
            }
        }
    }

    fn handle_event(&mut self, World { pool, .. }: &mut World, node: &NodeId, event: &Event) {
        match event {
            Event::Publish(action) => self.stores.handle_event(node, action),
            Event::SwitchEnded { id, result } => {
                assert!(self.open.remove(&(node.clone(), *id)), "a switch has ended twice");
                let Ok(switched) = result else {
                    self.abandoned.insert(*id);
                    return;
                };
                let is_named =
                    |it: &_| switched.down.contains(it) || switched.unconfirmed.contains(it);
                for proxy in pool.roster.with(Role::Proxy).filter(|proxy| !is_named(*proxy)) {
                    let moment = self.stores.moments.get(&(*id, proxy.clone()));
                    assert!(moment.is_some_and(|it| *it <= pool.now()), "{proxy} has not switched");
                }
            }
            _ => {}
        }
    }

    fn forget(&mut self, pool: &Pool, node: &NodeId) {
        self.stores.forget(node);
        self.seen.remove(node);
        self.open.retain(|(leader, _)| leader != node);
        if pool[node].disk.is_empty() {
            self.stores.stored.retain(|(owner, _)| owner != node);
        }
    }

    fn check_healed(&mut self, World { pool, .. }: &mut World) {
        assert!(self.open.is_empty(), "these never ended: {:?}", self.open);
        for ((id, node), moment) in &self.stores.moments {
            assert!(!self.abandoned.contains(id), "{node} has made a switch that was abandoned");
            let (began, change) = &self.begun[id];
            if matches!(change, ContentChange::Refresh(_)) && pool[node].started < *moment {
                for proxy in pool.roster.with(Role::Proxy) {
                    let host = &pool[proxy];
                    let mut targets = host.purged.iter().flat_map(|purge| &purge.targets);
                    let is_new = targets
                        .any(|it| matches!(it, PurgeTarget::Refreshed { by, .. } if by == id))
                        || host.emptied.max(Some(host.started)) >= Some(*began);
                    assert!(is_new, "{proxy} keeps the copy that {node} has refreshed");
                }
            }
        }
        for site in [site(), addressless_site()] {
            let current = pool.member("home").ledger().releases(&site).map(|it| it.current);
            for node in pool.roster.nodes.keys().filter(|it| pool.roster.serves(it, &site)) {
                assert_eq!(
                    self.stores.served(node, &site, pool.now()),
                    current,
                    "{node} on {site}"
                );
            }
        }
    }
}
