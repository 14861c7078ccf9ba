//! This node's place in the pool: the overlay's [`Member`], run on real time and real sockets.

mod certifying;
mod changing;
mod dispatch;
mod diverting;
mod metrics;
mod placing;
mod purging;
mod switching;
#[cfg(test)]
mod tests;
mod ticket_keys;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use arc_swap::ArcSwap;
use bytes::Bytes;
use floodway_overlay::{
    Answer, ByRegion, Event, Member, Message, NodeId, ObjectId, PLACES_LIFE, PurgeWork, Record,
    Role, Served, SiteName, Start, Task, TaskId, Time, Turn, Wanted,
};
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::sync::{Notify, Semaphore, broadcast, mpsc, oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use self::dispatch::{Core, Feeds};
use self::metrics::Metrics;
use super::cpu::CpuGauge;
use super::history::Chronicle;
use crate::config::Config;
use crate::link::Mesh;
use crate::status::Status;

/// How often the HTTP side's counters are read, and so how soon a monitor sees a crowd.
const READING_PERIOD: Duration = Duration::from_millis(100);
/// How long a starting node gives the other proxies to show that they are alive.
const GRACE: Duration = Duration::from_secs(5);

/// What DNS gives an asker from nowhere known, and one from each region.
pub(super) type Answers = BTreeMap<SiteName, (Answer, ByRegion)>;

/// What the pool asks of a node that serves HTTP.
pub(crate) trait Serving: Send + Sync {
    /// Whether there is a fresh copy here. The pool is locked meanwhile, so this must not call it.
    fn holds(&self, object: ObjectId) -> bool;

    /// The sites that this node serves, each with its visitors' traffic since the start.
    fn served(&self) -> Served;

    /// Those of them whose visitors would refuse its certificate.
    fn uncertified(&self) -> BTreeSet<SiteName>;

    /// Lets so many requests be at a site's origin at once, and says how many are. The pool is
    /// locked meanwhile.
    fn allow(&self, site: &SiteName, places: usize, until: Instant) -> usize;

    /// How many responses wait for the uplink.
    fn sending(&self) -> usize;

    /// Drops what `work` names, and says how many copies that was. It may block.
    fn purge(&self, work: &PurgeWork) -> usize;
}

/// Cheap to clone. Nothing happens until one clone is [driven](Self::drive).
#[derive(Clone)]
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    me: NodeId,
    config: ArcSwap<Config>,
    started: Instant,
    core: Mutex<Core>,
    feeds: Feeds,
    /// The member wants to be woken sooner than the driver had planned.
    hurry: Notify,
    purge_turns: Semaphore,
    /// The visitors that watched logs have shown since the start.
    logged: Mutex<Served>,
    chronicle: Chronicle,
}

impl Pool {
    /// `records` are those that the node stored in its last run.
    pub(crate) fn new(
        me: NodeId,
        config: Arc<Config>,
        records: Vec<Record>,
        mesh: Mesh,
        registry: &Registry,
    ) -> Result<Self> {
        let roster = Arc::new(config.roster());
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let start =
            Start { me: me.clone(), roster: roster.clone(), wall, seed: rand::random(), records };
        let member = Member::new(Time::START, start);
        let feeds = Feeds::new(&member);
        let metrics = Metrics::new(me.clone(), roster.clone(), &member, registry)?;
        let core = Mutex::new(Core::new(member, mesh, metrics));
        Ok(Self(Arc::new(Shared {
            me,
            config: config.into(),
            started: Instant::now(),
            core,
            feeds,
            hurry: Notify::new(),
            purge_turns: Semaphore::new(purging::MAX_PURGES),
            logged: Mutex::default(),
            chronicle: Chronicle::new(),
        })))
    }

    /// Feeds the member its messages, its time-outs and the counters of `http`, for ever.
    pub(crate) async fn drive(
        self,
        mut inbox: mpsc::Receiver<(NodeId, Bytes)>,
        http: Option<Arc<dyn Serving>>,
    ) {
        let mut readings = interval(READING_PERIOD);
        readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (http, mut cpu) = (http.as_deref(), CpuGauge::new());
        let has_counters = http.is_some() || self.config().nodes[&self.0.me].has(Role::Monitor);
        loop {
            let due = self.0.core.lock().member.poll_timeout();
            tokio::select! {
                Some((from, bytes)) = inbox.recv() => self.receive(&from, &bytes, http),
                () = sleep(due - self.now()) => self.act_knowing(sending(http), |core, now| {
                    core.member.handle_timeout(now);
                }),
                () = self.0.hurry.notified() => {}
                _ = readings.tick(), if has_counters => self.read_counters(http, cpu.is_spent()),
            }
        }
    }

    /// Queues a large response, while `sending` others wait for the uplink.
    pub(crate) fn arrive(&self, task: Task, sending: usize) -> (TaskId, oneshot::Receiver<Turn>) {
        let (tell, told) = oneshot::channel();
        self.act_knowing(sending, |core, now| {
            let id = core.member.arrive(now, task);
            core.tasks.insert(id, tell);
            (id, told)
        })
    }

    pub(crate) fn begin_if_at_ease(&self, sending: usize) -> Option<TaskId> {
        self.act_knowing(sending, |core, now| core.member.begin_if_at_ease(now))
    }

    pub(crate) fn finish(&self, task: TaskId, sending: usize) {
        self.act_knowing(sending, |core, now| {
            core.tasks.remove(&task);
            core.member.finish(now, task);
        });
    }

    /// A nearby proxy that has a fresh copy, if one says so within 250 ms.
    pub(crate) async fn search(&self, object: ObjectId) -> Option<NodeId> {
        let (tell, told) = oneshot::channel();
        self.act(|core, now| core.searches.insert(core.member.search(now, object), tell));
        told.await.ok().flatten()
    }

    /// The live proxies in the order of their names, this node included if it is one. At first it
    /// is all of them: a node that has met nobody yet would take itself for every object's home.
    pub(crate) fn presumed_proxies(&self) -> Arc<[NodeId]> {
        if self.0.started.elapsed() < GRACE {
            return self.0.core.lock().member.roster().with(Role::Proxy).cloned().collect();
        }
        self.0.feeds.proxies.borrow().clone()
    }

    /// Ends once `peer` is down or has stopped answering. It is pinged while this is awaited.
    pub(crate) async fn silent(&self, peer: &NodeId) {
        let mut silences = self.0.feeds.silences.subscribe();
        let _watching = Watching::begin(self, peer);
        while !self.0.core.lock().member.is_silent(peer) {
            // It cannot fail, since `self` holds the sender.
            let _ = silences.changed().await;
        }
    }

    /// Asks every live proxy, this node included, to fetch `objects`.
    pub(crate) fn push(&self, objects: &[Wanted]) {
        self.act(|core, _| core.member.push(objects));
    }

    /// Asks `node` to fetch `objects`, if it is a live proxy.
    pub(crate) fn push_to(&self, node: &NodeId, objects: &[Wanted]) {
        self.act(|core, _| core.member.push_to(node, objects));
    }

    pub(crate) fn outdate(&self, object: ObjectId) {
        self.act(|core, _| core.member.outdate(object));
    }

    pub(crate) fn me(&self) -> &NodeId {
        &self.0.me
    }

    /// What happens from now on that a role may have to act on.
    pub(crate) fn events(&self) -> Events {
        Events(self.0.feeds.events.subscribe())
    }

    pub(crate) fn status(&self) -> Status {
        let member = &self.0.core.lock().member;
        Status::of(&self.0.me, member.roster(), member)
    }

    /// What DNS should answer. A site that is missing is direct.
    pub(super) fn answers(&self) -> watch::Receiver<Answers> {
        self.0.feeds.answers.subscribe()
    }

    /// The records to store, at each change from now on.
    pub(super) fn ledger(&self) -> watch::Receiver<Vec<Record>> {
        self.0.feeds.ledger.subscribe()
    }

    /// Where to say which records have reached the disk.
    pub(super) fn stored(&self) -> watch::Sender<Vec<Record>> {
        self.0.feeds.stored.clone()
    }

    fn read_counters(&self, http: Option<&dyn Serving>, is_cpu_spent: bool) {
        let mut served = http.map(Serving::served).unwrap_or_default();
        for (site, logged) in &*self.0.logged.lock() {
            *served.entry(site.clone()).or_default() += *logged;
        }
        let uncertified = http.map(Serving::uncertified).unwrap_or_default();
        self.act_knowing(sending(http), |core, now| {
            core.member.handle_cpu(now, is_cpu_spent);
            core.member.set_uncertified(uncertified);
            core.member.handle_served(now, served);
            if let Some(http) = http {
                let until = self.instant(now) + PLACES_LIFE;
                core.member.hand_out_places(now, |site, places| http.allow(site, places, until));
            }
        });
    }

    fn receive(&self, from: &NodeId, bytes: &[u8], http: Option<&dyn Serving>) {
        let holds = |object| http.is_some_and(|http| http.holds(object));
        let message = Message::decode(bytes);
        self.act_knowing(sending(http), |core, now| match message {
            Ok(message) => core.member.handle_message(now, from, message, holds),
            Err(why) => core.skip(from, &why),
        });
    }

    /// Acts with the queue's length up to date. The uplink's part of it changes with every piece
    /// of every body, so the member is told only when it may have something to decide.
    fn act_knowing<T>(&self, sending: usize, act: impl FnOnce(&mut Core, Time) -> T) -> T {
        self.act(|core, now| {
            core.member.set_sending(sending);
            act(core, now)
        })
    }

    /// Calls the member, and carries out what it then asks for.
    fn act<T>(&self, act: impl FnOnce(&mut Core, Time) -> T) -> T {
        let mut core = self.0.core.lock();
        let planned = core.member.poll_timeout();
        // Read under the lock, so that the member never sees time go backwards.
        let outcome = act(&mut core, self.now());
        core.flush(&self.0.feeds);
        if core.member.poll_timeout() < planned {
            self.0.hurry.notify_one();
        }
        outcome
    }

    fn now(&self) -> Time {
        Time::START + self.0.started.elapsed()
    }
}

fn sending(http: Option<&dyn Serving>) -> usize {
    http.map_or(0, Serving::sending)
}

/// A reader that falls too far behind loses the oldest.
pub(crate) struct Events(broadcast::Receiver<Event>);

impl Events {
    pub(crate) async fn next(&mut self) -> Option<Event> {
        loop {
            match self.0.recv().await {
                Err(broadcast::error::RecvError::Lagged(_)) => {}
                event => return event.ok(),
            }
        }
    }

    pub(crate) fn skip_to_now(&mut self) {
        self.0 = self.0.resubscribe();
    }
}

/// Keeps a peer watched for as long as it lives.
struct Watching<'a> {
    pool: &'a Pool,
    peer: &'a NodeId,
}

impl<'a> Watching<'a> {
    fn begin(pool: &'a Pool, peer: &'a NodeId) -> Self {
        pool.act(|core, now| core.member.watch(now, peer));
        Self { pool, peer }
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.pool.0.core.lock().member.unwatch(self.peer);
    }
}
