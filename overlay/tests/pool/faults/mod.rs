//! Whole pools under seeded faults, with every invariant checked after every step.
//!
//! `injector` makes the faults. Each other module is one [`Invariant`].
//!
//! `SEEDS=7..8 cargo test -p floodway-overlay faults` runs one seed again.

mod fills;
mod handover;
mod injector;
mod ledger;
mod origin_limit;
mod publish;
mod purge;
mod steering;
mod waiting_room;

use std::ops::Range;
use std::time::Duration;

use floodway_overlay::event::Event;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::{HandoverPolicy, HandoverSettings, Role, Roster};
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::injector::{Injector, Severity};
use crate::driver::{Pool, id};
use crate::{seconds, site};

const TICK: Duration = Duration::from_millis(20);
const FAULT_PERIOD: Duration = Duration::from_secs(30);
/// From the end of the last fault until all must agree.
const HEALING: Duration = Duration::from_secs(15);

#[test]
fn invariants_hold_through_crashes_stalls_and_late_or_repeated_messages() {
    seeds().for_each(|seed| run(seed, Severity::Connected));
}

#[test]
fn invariants_hold_through_loss_and_partitions_as_well() {
    seeds().for_each(|seed| run(seed, Severity::Lossy));
}

/// Something that users count on, together with the visitors or operators who test it.
trait Invariant {
    /// Makes this tick's requests.
    fn tick(&mut self, _: &mut World) {}

    /// Takes note of an event at a node.
    fn handle_event(&mut self, _: &mut World, _: &NodeId, _: &Event) {}

    /// The node has stopped, and has lost all that was in its memory.
    fn forget(&mut self, _: &Pool, _: &NodeId) {}

    /// Checks what must hold after every step. The step was at this node.
    fn check(&self, _: &World, _: &NodeId) {}

    /// Checks what must hold once the faults and the requests have been over for a while.
    fn check_healed(&mut self, _: &mut World) {}
}

/// What the invariants act on.
struct World {
    pool: Pool,
    rng: ChaCha8Rng,
    severity: Severity,
    /// Whether fills go by way of relays, and make no search.
    replicates_by_demand: bool,
    /// Whether faults, visitors and operators still come.
    is_injecting: bool,
}

impl World {
    /// Returns a node that is awake, about `rate` times a second while faults are injected.
    fn sometimes(&mut self, rate: f64, role: Option<Role>) -> Option<NodeId> {
        let is_due = self.is_injecting && self.rng.random_bool(rate * TICK.as_secs_f64());
        is_due.then(|| self.any_awake(role)).flatten()
    }

    fn any_awake(&mut self, role: Option<Role>) -> Option<NodeId> {
        let fits = |node: &NodeId| role.is_none_or(|role| self.pool.roster.has(node, role));
        self.pool.awake().filter(fits).choose(&mut self.rng)
    }

    fn random_duration(&mut self, milliseconds: Range<u64>) -> Duration {
        Duration::from_millis(self.rng.random_range(milliseconds))
    }
}

struct Run {
    seed: u64,
    world: World,
    injector: Injector,
    invariants: Vec<Box<dyn Invariant>>,
}

fn run(seed: u64, severity: Severity) {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let pool = Pool::settled(seed, roster(&mut rng));
    let mut run = Run {
        seed,
        world: World {
            pool,
            rng,
            severity,
            replicates_by_demand: seed % 2 == 1,
            is_injecting: true,
        },
        injector: Injector::default(),
        invariants: vec![
            Box::<steering::Answers>::default(),
            Box::<fills::Fills>::default(),
            Box::<origin_limit::Origin>::default(),
            Box::<purge::Purges>::default(),
            Box::<ledger::Records>::default(),
            Box::<publish::Switches>::default(),
            Box::<handover::Tasks>::default(),
            // This comes last, since it runs the pool on until the line is empty.
            Box::<waiting_room::Line>::default(),
        ],
    };
    run.run_for(FAULT_PERIOD);
    run.world.is_injecting = false;
    run.injector.heal(&mut run.world);
    run.run_for(HEALING);
    assert!(run.world.pool.is_settled(), "the nodes disagree on who is up");
    run.invariants.iter_mut().for_each(|invariant| invariant.check_healed(&mut run.world));
}

impl Run {
    fn run_for(&mut self, span: Duration) {
        for _ in 0..span.div_duration_f64(TICK) as u32 {
            if let Some(crashed) = self.injector.inject(&mut self.world) {
                self.invariants
                    .iter_mut()
                    .for_each(|invariant| invariant.forget(&self.world.pool, &crashed));
            }
            self.invariants.iter_mut().for_each(|invariant| invariant.tick(&mut self.world));
            Vec::from_iter(self.world.pool.awake()).iter().for_each(|node| self.observe(node));
            let end = self.world.pool.now() + TICK;
            while let Some(node) = self.world.pool.step(end) {
                self.observe(&node);
            }
        }
    }

    fn observe(&mut self, node: &NodeId) {
        let Self { world, invariants, .. } = self;
        while let events = std::mem::take(&mut world.pool.host(node.as_str()).events)
            && !events.is_empty()
        {
            for event in &events {
                invariants
                    .iter_mut()
                    .for_each(|invariant| invariant.handle_event(world, node, event));
            }
        }
        invariants.iter().for_each(|invariant| invariant.check(world, node));
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (seed, now) = (self.seed, self.world.pool.now());
            eprintln!("{}\nFailed at {now:?} with SEEDS={seed}..{}", self.injector, seed + 1);
        }
    }
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return 0..8 };
    let bounds =
        text.split_once("..").and_then(|(from, to)| from.parse().ok().zip(to.parse().ok()));
    bounds.map(|(from, to)| from..to).expect("SEEDS reads like 0..100")
}

/// A site with no monitor, no shield and no address of its own.
fn addressless_site() -> SiteName {
    "homeless.example".parse().expect("a site's name")
}

/// Two DNS nodes, a shield for one of the two sites, and proxies that may outnumber the other
/// site's origin limit.
fn roster(rng: &mut ChaCha8Rng) -> Roster {
    let mut roster = crate::roster(rng.random_range(2..=6));
    roster.nodes.insert(id("p0"), [Role::Proxy, Role::Dns].into());
    roster.sites.insert(addressless_site(), None);
    let policies = [
        HandoverPolicy::Random,
        HandoverPolicy::Sender,
        HandoverPolicy::Receiver,
        HandoverPolicy::Adaptive,
    ];
    let policy = *policies.choose(rng).expect("a policy");
    if let Some(Some(monitoring)) = roster.sites.get_mut(&site()) {
        monitoring.release.after = seconds(1.0);
    }
    Roster {
        shielded: [site()].into(),
        addressless: [addressless_site()].into(),
        origin_limits: [(site(), 8), (addressless_site(), rng.random_range(1..=12))].into(),
        slots: roster.with(Role::Proxy).map(|node| (node.clone(), 1)).collect(),
        handover: HandoverSettings { policy, ..HandoverSettings::default() },
        ..roster
    }
}
