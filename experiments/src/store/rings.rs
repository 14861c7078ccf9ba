//! Shards that are placed by their hashes, and found through the overlay's rings.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::{Contact, Point, Ring, RingMessage, Time};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{DATA, SHARD, Setting, Tally, is_across, region, travel};
use crate::agenda::Agenda;

const JOIN_PAUSE: Duration = Duration::from_millis(20);
/// After the last has joined, for every finger to be sought twice more.
const SETTLING: Duration = Duration::from_secs(80);
/// A request for a shard, or the receipt for one.
const NOTE: usize = 32;

/// One ring, and a value cut into five with no spare.
pub(super) fn flat(setting: Setting, seed: u64) -> [Tally; 2] {
    Rings::grow(setting.nodes, false).measure(setting, DATA, seed)
}

pub(super) fn layered(setting: Setting, seed: u64) -> [Tally; 2] {
    Rings::grow(setting.nodes, true).measure(setting, 2 * DATA, seed)
}

struct Rings(Vec<(Contact, Ring)>);

enum Step {
    Wake(usize),
    Deliver { from: usize, to: usize, message: RingMessage },
}

fn address(node: usize) -> SocketAddr {
    ([10, 0, 0, 1], node as u16).into()
}

fn length(message: &RingMessage) -> usize {
    postcard::to_stdvec(message).expect("a message is plain data").len()
}

impl Rings {
    /// All join through the first.
    fn grow(nodes: usize, is_layered: bool) -> Self {
        let (mut agenda, mut wakes) = (Agenda::default(), Vec::new());
        let ring = |node| {
            let me = Contact::new(address(node), is_layered.then(|| region(node)).as_ref());
            let start = Time::START + JOIN_PAUSE * node as u32;
            agenda.at(start, Step::Wake(node));
            wakes.push(start);
            (me, Ring::new(start, me, &[address(0)]))
        };
        let mut rings = Vec::from_iter((0..nodes).map(ring));
        while let Some(step) =
            agenda.next_before(Time::START + JOIN_PAUSE * nodes as u32 + SETTLING)
        {
            let (Step::Wake(node) | Step::Deliver { to: node, .. }) = step;
            let now = agenda.now();
            match step {
                Step::Wake(_) => rings[node].1.handle_timeout(now),
                Step::Deliver { from, message, .. } => {
                    let from = rings[from].0;
                    rings[node].1.handle_message(now, from, message);
                }
            }
            let ring = &mut rings[node].1;
            while let Some((to, message)) = ring.poll_transmit() {
                let to = to.port().into();
                agenda.after(travel(node, to, 0), Step::Deliver { from: node, to, message });
            }
            if wakes[node] <= now || ring.poll_timeout() < wakes[node] {
                wakes[node] = ring.poll_timeout();
                agenda.at(wakes[node], Step::Wake(node));
            }
        }
        Self(rings)
    }

    /// Gets and puts. A node looks up all of a value's shards at once, since it cannot tell which
    /// are near before it has.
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
                    found_after + travel(asker, owner, NOTE) + travel(owner, asker, SHARD)
                };
                tally.operations += 1;
                tally.shard_bytes += across * SHARD;
                tally.all_bytes += across * (SHARD + NOTE);
                tally.time += owners.iter().map(done).max().unwrap_or_default();
            }
        }
        tallies
    }

    /// Follows one look-up while upkeep stands still. Gives the owner, and when the asker knew it.
    fn look_up(&mut self, asker: usize, point: Point, tally: &mut Tally) -> (usize, Duration) {
        self.0[asker].1.look_up(Time::START, point, 0);
        // A node that has something to say, and the path and the time that it took to get there.
        let mut heard = VecDeque::from([(asker, vec![asker], Duration::ZERO)]);
        let mut end = None;
        while let Some((node, path, time)) = heard.pop_front() {
            while let Some((to, message)) = self.0[node].1.poll_transmit() {
                let (from, to, bytes) = (self.0[node].0, usize::from(to.port()), length(&message));
                tally.all_bytes += usize::from(is_across(node, to)) * bytes;
                self.0[to].1.handle_message(Time::START, from, message);
                let time = time + travel(node, to, bytes);
                end = end.or_else(|| Some((self.0[asker].1.poll_found()?, path.clone(), time)));
                heard.push_back((to, [&path[..], &[to]].concat(), time));
            }
        }
        let at_once = || Some((self.0[asker].1.poll_found()?, vec![asker], Duration::ZERO));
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
