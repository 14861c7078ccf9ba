//! Two series of faults that run side by side: one for processes, and one for the links between
//! them and to the origin.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;
use rustix::process::Signal;

use crate::client::{Client, Timeouts};
use crate::nodes::{NEVER_RESTARTED, Node, SHIELD};
use crate::origin::Health;
use crate::pages::Url;
use crate::results::Event;
use crate::visitor::Visit;
use crate::world::World;

/// The time for a pool to notice that a partition has ended, and for the surplus requests at the
/// origin to finish.
const RECOVERY_TIME: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_secs(1);

type Fault = fn(&World, &mut ChaCha8Rng, Duration);

pub(crate) fn run_node_faults(world: &World, end: Instant, rng: ChaCha8Rng) {
    run_in_rounds(
        world,
        end,
        rng,
        &mut [kill, kill_and_wipe, freeze, stop, kill_and_restart, kill_the_shield],
    );
}

pub(crate) fn run_link_faults(world: &World, end: Instant, rng: ChaCha8Rng) {
    let faults: &mut [Fault] =
        &mut [fail_the_origin, unplug, fail_the_origin, cut_one_way, fail_the_origin, split];
    run_in_rounds(world, end, rng, faults);
}

/// Has the nodes that are watched for leaks read stored files with two store nodes dead. A node's
/// first decoding builds about 9 MiB of tables, which would be taken for a leak later.
pub(crate) fn read_from_parity(world: &World) {
    let dead = ["p6", "p7"].map(|name| world.nodes.named(name));
    dead.iter().for_each(|node| _ = node.end(Signal::KILL));
    let client = Client::new(world, Timeouts::LONG);
    world.visitors.block_on(async {
        for node in NEVER_RESTARTED.map(|name| world.nodes.named(name)) {
            for url in Url::stored().take(3) {
                let refusal = Visit::new(url).make_at(&client, node.host.address).await.unwrap();
                assert!(refusal.is_none(), "{url}: {refusal:?}");
            }
        }
    });
    dead.into_iter().for_each(Node::start);
    world.nodes.await_meeting(&world.visitors);
}

/// Runs every fault once in each round, in a new random order.
fn run_in_rounds(world: &World, end: Instant, mut rng: ChaCha8Rng, faults: &mut [Fault]) {
    loop {
        faults.shuffle(&mut rng);
        for fault in &*faults {
            let span = Duration::from_millis(rng.random_range(4000..7000));
            if Instant::now() + PAUSE + span > end {
                return;
            }
            sleep(PAUSE);
            fault(world, &mut rng, span);
        }
    }
}

fn restartable_proxy<'a>(world: &'a World, rng: &mut ChaCha8Rng) -> &'a Node {
    let proxies = world.nodes.proxies().iter();
    proxies.filter(|node| !NEVER_RESTARTED.contains(&node.host.name)).choose(rng).unwrap()
}

fn kill(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    keep_dead(world, restartable_proxy(world, rng), "proxy killed", span, |_| {});
}

fn kill_and_wipe(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    keep_dead(
        world,
        restartable_proxy(world, rng),
        "proxy killed, disk lost",
        span,
        Node::lose_disk,
    );
}

/// The proxy is back before any other node notices that it was gone.
fn kill_and_restart(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    keep_dead(
        world,
        restartable_proxy(world, rng),
        "proxy killed, back at once",
        span / 20,
        |_| {},
    );
}

fn kill_the_shield(world: &World, _: &mut ChaCha8Rng, span: Duration) {
    let _away = world.upstream.lock();
    keep_dead(world, world.nodes.named(SHIELD), "shield killed", span, |_| {});
}

fn keep_dead(world: &World, node: &Node, kind: &'static str, span: Duration, then: fn(&Node)) {
    world.announce(Event::Fault(kind), node.host.name);
    node.end(Signal::KILL);
    then(node);
    sleep(span);
    node.start();
}

fn stop(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let node = restartable_proxy(world, rng);
    world.announce(Event::Fault("proxy stopped and started"), node.host.name);
    // A node stays for another minute, for browsers. This crowd keeps to the TTL, and needs no more.
    node.signal(Signal::TERM);
    sleep(span);
    assert!(node.end(Signal::TERM), "{} did not stop cleanly", node.host.name);
    node.start();
}

fn freeze(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let node = world.nodes.proxies().choose(rng).unwrap();
    world.announce(Event::Fault("proxy frozen"), node.host.name);
    // When it thaws, it sends the requests that it had already admitted, which may exceed the
    // origin's limit.
    world.origin.during_partition(|| {
        node.freeze(span);
        sleep(PAUSE);
    });
}

fn fail_the_origin(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let _away = world.upstream.lock();
    let health = *[Health::HangingUp, Health::Failing, Health::Frozen].choose(rng).unwrap();
    world.announce(Event::Fault("origin away"), &format!("{health:?}"));
    world.origin.set(health);
    sleep(span);
    world.origin.set(Health::Healthy);
}

/// One proxy receives no packets at all, not even from visitors.
fn unplug(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let node = world.nodes.proxies().choose(rng).unwrap();
    world.announce(Event::Fault("proxy unplugged"), node.host.name);
    let others = [world.origin.address(), world.visitors.address];
    partition_for(world, span, || {
        node.block_packets_from(world.nodes.all.iter().map(|it| it.host.address).chain(others))
    });
}

fn cut_one_way(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let (node, shield) = (world.nodes.proxies().choose(rng).unwrap(), world.nodes.named(SHIELD));
    world.announce(Event::Fault("link to the shield cut one way"), node.host.name);
    partition_for(world, span, || shield.block_packets_from([node.host.address]));
}

/// Visitors reach both sides, and both reach the origin. Only one has the shield.
fn split(world: &World, rng: &mut ChaCha8Rng, span: Duration) {
    let few = Vec::from_iter(world.nodes.proxies().sample(rng, 3).map(|node| &node.host));
    let names = Vec::from_iter(few.iter().map(|host| host.name));
    world.announce(Event::Fault("pool split"), &names.join(" "));
    let cut = || {
        for node in world.nodes.all.iter().filter(|node| !names.contains(&node.host.name)) {
            node.block_packets_from(few.iter().map(|host| host.address));
        }
    };
    world.nodes.split.during(|| partition_for(world, span, cut));
}

fn partition_for(world: &World, span: Duration, cut: impl FnOnce()) {
    world.origin.during_partition(|| {
        cut();
        sleep(span);
        world.nodes.all.iter().for_each(|node| node.block_packets_from([]));
        sleep(RECOVERY_TIME);
    });
}
