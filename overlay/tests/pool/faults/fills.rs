//! No fill waits on itself by way of others, however the nodes' views differ, and each fill ends.
//!
//! Each fill follows the daemon's own [`Route`], with its member's searches, member list,
//! coordinates and stall detector. Only the HTTP requests are a model.

use std::collections::BTreeMap;

use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::protocol::search::SearchId;
use floodway_overlay::roster::Role;
use floodway_overlay::routing::fill::{Context, Outcome, PoolView, Route, Step, Upstream};
use floodway_overlay::time::Time;
use rand::RngExt;

use super::{Invariant, World, addressless_site};
use crate::driver::Pool;

/// A proxy has one fill at most for an object.
type Key = (NodeId, ObjectId);

#[derive(Default)]
pub(super) struct Fills(BTreeMap<Key, Fill>);

struct Fill {
    route: Route,
    is_asked_as_home: bool,
    wait: Wait,
}

/// What the route's present step waits for.
enum Wait {
    Search(SearchId),
    Node { node: NodeId, step: Step, request: Request },
    Pause(Time),
    Origin(Time),
}

#[derive(Clone, Copy, PartialEq)]
enum Request {
    ArrivesAt(Time),
    /// It waits on the other node's fill.
    Joined,
    Answered,
}

/// Calls `choose` with what the proxy knows now.
fn with_context<T>(
    World { pool, replicates_by_demand, .. }: &World,
    me: &NodeId,
    is_asked_as_home: bool,
    choose: impl FnOnce(&Context) -> T,
) -> T {
    let (member, origin_limit) =
        (pool.member(me.as_str()), pool.roster.origin_limits[&addressless_site()]);
    let next_hop = |above: &[NodeId]| member.coordinates().next_hop(above);
    choose(&Context {
        pool: PoolView { me, proxies: member.proxies(), shield: None, origin_limit },
        next_hop: replicates_by_demand.then_some(&next_hop),
        is_asked_as_home,
        is_overdue: false,
    })
}

fn perform(world: &mut World, (me, object): &Key, step: Step) -> Wait {
    let now = world.pool.now();
    match &step {
        Step::Search => {
            Wait::Search(world.pool.call(me.as_str(), |it, now| it.search(now, *object)))
        }
        Step::Relay(node) | Step::Home(node) | Step::Upstream(Upstream::Gateway(node)) => {
            world.pool.call(me.as_str(), |member, now| member.watch(now, node));
            let request = Request::ArrivesAt(now + world.random_duration(1..200));
            Wait::Node { node: node.clone(), step, request }
        }
        Step::Pause(pause) => Wait::Pause(now + *pause),
        Step::Upstream(Upstream::Origin) => Wait::Origin(now + world.random_duration(20..400)),
        Step::Neighbour(_) | Step::Upstream(Upstream::Shield(_)) => {
            unreachable!("no proxy has a copy, and the site has no shield")
        }
    }
}

impl Fills {
    /// A request joins the proxy's fill, or begins it.
    fn join(&mut self, world: &mut World, key: &Key, as_home: bool) {
        let Some(fill) = self.0.get_mut(key) else {
            let mut route = Route::new(key.1, true, None);
            let step = with_context(world, &key.0, as_home, |it| route.first_step(it));
            let wait = perform(world, key, step);
            self.0.insert(key.clone(), Fill { route, is_asked_as_home: as_home, wait });
            return;
        };
        fill.is_asked_as_home |= as_home;
        if as_home && matches!(&fill.wait, Wait::Node { step, .. } if step.is_interruptible()) {
            self.take_next_step(world, key);
        }
    }

    /// Goes on from a step that has brought nothing.
    fn take_next_step(&mut self, world: &mut World, key: &Key) {
        let Fill { route, is_asked_as_home, wait } = self.0.get_mut(key).expect("a fill");
        wait.stop(&mut world.pool, &key.0);
        let next = |context: &Context| route.next_step(Outcome::Nothing, context);
        let step = with_context(world, &key.0, *is_asked_as_home, next);
        *wait = perform(world, key, step.expect("a fill that is never overdue has a next step"));
    }

    fn poll(&mut self, world: &mut World, key @ (me, object): &Key) {
        let (pool, now) = (&world.pool, world.pool.now());
        match &mut self.0.get_mut(key).expect("a fill").wait {
            Wait::Origin(until) if *until <= now => self.end(world, key),
            Wait::Pause(until) if *until <= now => self.take_next_step(world, key),
            Wait::Node { node, .. } if pool.member(me.as_str()).is_unresponsive(node) => {
                self.take_next_step(world, key);
            }
            Wait::Node { node, step, request } if pool.are_linked(me, node) => match *request {
                Request::ArrivesAt(time) if time <= now => {
                    *request = Request::Joined;
                    let (theirs, as_home) =
                        ((node.clone(), *object), !matches!(step, Step::Relay(_)));
                    self.join(world, &theirs, as_home);
                }
                Request::Answered => self.end(world, key),
                Request::ArrivesAt(_) | Request::Joined => {}
            },
            _ => {}
        }
    }

    fn end(&mut self, world: &mut World, key: &Key) {
        self.0[key].wait.stop(&mut world.pool, &key.0);
        self.remove(key);
    }

    /// Removes a fill, and answers the requests that wait on it.
    fn remove(&mut self, key: &Key) {
        self.0.remove(key);
        for ((_, object), fill) in &mut self.0 {
            if let Wait::Node { node, request: request @ Request::Joined, .. } = &mut fill.wait
                && (&*node, object) == (&key.0, &key.1)
            {
                *request = Request::Answered;
            }
        }
    }

    /// Returns the node on whose fill the fill at `node` waits.
    fn awaited(&self, node: &NodeId, object: ObjectId) -> Option<&NodeId> {
        match &self.0.get(&(node.clone(), object))?.wait {
            Wait::Node { node, request: Request::Joined, .. } => Some(node),
            _ => None,
        }
    }
}

impl Wait {
    fn stop(&self, pool: &mut Pool, me: &NodeId) {
        if let Self::Node { node, .. } = self {
            pool.call(me.as_str(), |member, _| member.unwatch(node));
        }
    }
}

impl Invariant for Fills {
    fn tick(&mut self, world: &mut World) {
        for key in Vec::from_iter(self.0.keys().cloned()) {
            if world.pool.is_awake(&key.0) {
                self.poll(world, &key);
            }
        }
        // A crowd wants the same thing at every proxy at once.
        if world.sometimes(4.0, None).is_some() {
            let object = ObjectId::of(&world.rng.random::<u64>().to_string());
            for node in world.pool.roster.clone().with(Role::Proxy) {
                if world.pool.is_awake(node) {
                    self.join(world, &(node.clone(), object), false);
                }
            }
        }
    }

    fn handle_event(&mut self, world: &mut World, _: &NodeId, event: &Event) {
        let Event::Searched { id, .. } = event else { return };
        let is_waiting = |fill: &Fill| matches!(&fill.wait, Wait::Search(ours) if ours == id);
        if let Some((key, _)) = self.0.iter().find(|(_, fill)| is_waiting(fill)) {
            self.take_next_step(world, &key.clone());
        }
    }

    fn forget(&mut self, _: &Pool, node: &NodeId) {
        for key in Vec::from_iter(self.0.keys().filter(|(at, _)| at == node).cloned()) {
            self.remove(&key);
        }
    }

    fn check(&self, world: &World, node: &NodeId) {
        for (_, object) in self.0.keys().filter(|(at, _)| at == node) {
            let next = |waiter: &&NodeId| self.awaited(waiter, *object);
            let chain = std::iter::successors(self.awaited(node, *object), next);
            let is_a_cycle = chain.take(world.pool.roster.nodes.len()).any(|it| it == node);
            assert!(!is_a_cycle, "a fill at {node} waits on itself");
        }
    }

    fn check_healed(&mut self, _: &mut World) {
        assert!(self.0.is_empty(), "these fills never ended: {:?}", self.0.keys());
    }
}
