//! Shards that are placed by their hashes, and found through the overlay's rings.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::chord::{Contact, Point, RingMessage};
use floodway_overlay::time::Time;
use floodway_sim::machine::RingNode;
use floodway_sim::network::Latency;
use floodway_sim::simulation::Simulation;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{DATA, SHARD, Setting, Tally, is_across, region, travel};

const JOIN_PAUSE: Duration = Duration::from_millis(20);
/// The time after the last node joins. It is enough to look up every finger twice more.
const SETTLING: Duration = Duration::from_secs(80);
/// The bytes of a request for a shard, or of its acknowledgement.
const REQUEST_BYTES: usize = 32;

/// One ring, and a value cut into five with no spare.
pub(super) fn flat(setting: Setting, seed: u64) -> [Tally; 2] {
    Rings::grow(setting.nodes, false).measure(setting, DATA, seed)
}

pub(super) fn layered(setting: Setting, seed: u64) -> [Tally; 2] {
    Rings::grow(setting.nodes, true).measure(setting, 2 * DATA, seed)
}

struct Rings(Vec<RingNode>);

struct DataCentres;

impl Latency<SocketAddr> for DataCentres {
    fn delay(
        &mut self,
        _: Time,
        from: &SocketAddr,
        to: &SocketAddr,
        _: &mut ChaCha8Rng,
    ) -> Duration {
        travel(from.port().into(), to.port().into(), 0)
    }
}

fn address(node: usize) -> SocketAddr {
    ([10, 0, 0, 1], node as u16).into()
}

fn length(message: &RingMessage) -> usize {
    postcard::to_stdvec(message).expect("a message is plain data").len()
}

impl Rings {
    /// All nodes join through the first node.
    fn grow(nodes: usize, is_layered: bool) -> Self {
        let mut sim = Simulation::new(DataCentres, ChaCha8Rng::seed_from_u64(0));
        let mut rings = BTreeMap::new();
        for node in 0..nodes {
            let me = Contact::new(address(node), is_layered.then(|| region(node)).as_ref());
            let start = Time::START + JOIN_PAUSE * node as u32;
            sim.set_alarm(&me.address(), start);
            rings.insert(me.address(), RingNode::new(start, me, address(0)));
        }
        sim.run_until(Time::START + JOIN_PAUSE * nodes as u32 + SETTLING, &mut rings);
        Self(rings.into_values().collect())
    }

    /// Gets and puts. A node looks up all of a value's shards at once, since it cannot tell which
    /// are near before it has found them.
    fn measure(mut self, setting: Setting, shards: u8, seed: u64) -> [Tally; 2] {
        let (mut rng, mut tallies) = (ChaCha8Rng::seed_from_u64(seed), <[Tally; 2]>::default());
        for key in 0..setting.keys {
            for (tally, taken) in tallies.iter_mut().zip([DATA, shards]) {
                let asker = rng.random_range(0..setting.nodes);
                let point = |shard| Point::of(format!("{seed} {key} {shard}").as_bytes());
                let mut owners =
                    Vec::from_iter((0..shards).map(|it| self.look_up(asker, point(it), tally)));
                owners.sort_by_key(|&(owner, found_after)| (is_across(asker, owner), found_after));
                owners.truncate(taken.into());
                let across = owners.iter().filter(|(owner, _)| is_across(asker, *owner)).count();
                let done = |&(owner, found_after): &(usize, Duration)| {
                    found_after + travel(asker, owner, REQUEST_BYTES) + travel(owner, asker, SHARD)
                };
                tally.operations += 1;
                tally.shard_bytes += across * SHARD;
                tally.all_bytes += across * (SHARD + REQUEST_BYTES);
                tally.time += owners.iter().map(done).max().unwrap_or_default();
            }
        }
        tallies
    }

    /// Follows one look-up while upkeep stands still. Returns the owner, and when the asker knew it.
    fn look_up(&mut self, asker: usize, point: Point, tally: &mut Tally) -> (usize, Duration) {
        self.0[asker].ring.look_up(Time::START, point, 0);
        // Each node that the look-up has reached, with the path and the time that it took to get there.
        let mut reached = VecDeque::from([(asker, vec![asker], Duration::ZERO)]);
        let mut end = None;
        while let Some((node, path, time)) = reached.pop_front() {
            while let Some((to, message)) = self.0[node].ring.poll_transmit() {
                let (from, to, bytes) =
                    (self.0[node].contact, usize::from(to.port()), length(&message));
                tally.all_bytes += usize::from(is_across(node, to)) * bytes;
                self.0[to].ring.handle_message(Time::START, from, message);
                let time = time + travel(node, to, bytes);
                end = end.or_else(|| Some((self.0[asker].ring.poll_found()?, path.clone(), time)));
                reached.push_back((to, [&path[..], &[to]].concat(), time));
            }
        }
        let at_once = || Some((self.0[asker].ring.poll_found()?, vec![asker], Duration::ZERO));
        let (found, path, time) = end.or_else(at_once).expect("a settled ring answers");
        let crossings = path.windows(2).filter(|hop| is_across(hop[0], hop[1])).count();
        tally.look_ups += 1;
        tally.look_up_time += time;
        tally.hops += path.len() - 1;
        tally.crossings += crossings;
        tally.most_crossings = tally.most_crossings.max(crossings);
        (found.owners[0].address().port().into(), time)
    }
}
