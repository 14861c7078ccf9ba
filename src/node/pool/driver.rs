//! The thread that owns the member. It feeds it messages, time-outs, counters and calls, sends its
//! messages, and passes its events on.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use floodway_overlay::admission::{Instruction, LocalAdmission};
use floodway_overlay::event::{Event, PublishAction, SwitchError};
use floodway_overlay::member::{Member, MemberInit};
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use floodway_overlay::origin_limit::PERMIT_LIFETIME;
use floodway_overlay::outbox::Transmit;
use floodway_overlay::protocol::admission::Reading;
use floodway_overlay::protocol::publish::{SwitchId, SwitchReport};
use floodway_overlay::protocol::reports::TrafficBySite;
use floodway_overlay::protocol::search::SearchId;
use floodway_overlay::protocol::{Message, Record};
use floodway_overlay::roster::Role;
use floodway_overlay::time::Time;
use prometheus::Registry;
use tokio::runtime;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep_until};
use tracing::warn;

use super::cpu::CpuGauge;
use super::metrics::Metrics;
use super::slots::QueuedTasks;
use super::{Call, Feeds, Pool, Shared, Snapshot, log};
use crate::config::Config;
use crate::control::Confirmation;
use crate::link::{Accepted, Dialer, Mesh};
use crate::process::wall_time;

/// How often the cache's counters are read, and so how soon a monitor sees a crowd.
const READING_PERIOD: Duration = Duration::from_millis(100);

/// A snapshot costs time for each site. So while more work waits, up to this many steps share one.
const STEPS_PER_SNAPSHOT: usize = 256;

/// What the driver asks of a node that serves HTTP. No method may block.
pub(crate) trait LocalCache: Send + Sync {
    fn has_fresh_copy(&self, object: ObjectId) -> bool;

    /// The sites that this node serves, each with its visitors' traffic since the start.
    fn traffic(&self) -> TrafficBySite;

    /// The sites whose visitors would refuse this node's certificate.
    fn uncertified(&self) -> BTreeSet<SiteName>;

    /// Allows `limit` requests at the site's origin at once. Returns how many are there now.
    fn set_origin_limit(&self, site: &SiteName, limit: usize, until: Instant) -> usize;

    /// See [`LocalAdmission`].
    fn take_reading(&self, site: &SiteName) -> Option<Reading>;

    fn follow(&self, site: &SiteName, instruction: Instruction);

    /// How many responses wait for the uplink.
    fn sending(&self) -> usize;
}

impl LocalAdmission for &dyn LocalCache {
    fn take_reading(&mut self, site: &SiteName) -> Option<Reading> {
        LocalCache::take_reading(*self, site)
    }

    fn follow(&mut self, site: &SiteName, instruction: Instruction) {
        LocalCache::follow(*self, site, instruction);
    }
}

/// What a call from a [`Pool`] handle gets to work on.
pub(crate) struct Driver {
    pub(crate) member: Member,
    /// Who waits for each search, purge and switch that this node began. The member ends them all.
    pub(crate) searches: HashMap<SearchId, oneshot::Sender<Option<NodeId>>>,
    pub(crate) purges: HashMap<u64, oneshot::Sender<Confirmation>>,
    pub(crate) switches: HashMap<SwitchId, oneshot::Sender<Result<SwitchReport, SwitchError>>>,
    /// Unbounded, because no action may be lost. Only nodes cause them, and the member limits the
    /// open switches.
    pub(crate) publish_actions: Option<mpsc::UnboundedSender<PublishAction>>,
    /// The traffic that watched access logs have shown since the start.
    pub(crate) logged: TrafficBySite,
    pub(super) tasks: QueuedTasks,
    pub(super) pool: Pool,
    config: Arc<Config>,
    is_snapshot_stale: bool,
    /// The events that wait for the next snapshot, and the steps that have been taken since the last.
    held: (Vec<Event>, usize),
    calls: mpsc::UnboundedReceiver<Call>,
    cache: Option<Arc<dyn LocalCache>>,
    metrics: Metrics,
    /// The nodes from which an unreadable message has been logged.
    warned_of: HashSet<NodeId>,
}

/// Dropping this stops the driver.
pub(crate) struct DriverThread {
    stop: oneshot::Sender<()>,
    pool: Pool,
}

impl DriverThread {
    /// Returns when the driver has run the calls that were made so far, and has ended.
    pub(crate) async fn stop(self) {
        drop(self.stop);
        self.pool.until_driver_ends().await;
    }
}

impl Driver {
    /// `records` are those that the node stored in its last run. Calls to the handle wait until the
    /// driver [starts](Self::start), and then run before any message is sent or read.
    pub(crate) fn new(
        me: NodeId,
        config: Arc<Config>,
        records: Vec<Record>,
        registry: &Registry,
    ) -> Result<(Self, Pool)> {
        let roster = Arc::new(config.roster());
        let wall = wall_time();
        let init = MemberInit { me: me.clone(), roster, wall, seed: rand::random(), records };
        let member = Member::new(Time::START, init);
        let metrics = Metrics::new(me.clone(), &member, registry)?;
        let (sender, calls) = mpsc::unbounded_channel();
        let pool = Pool(Arc::new(Shared {
            me,
            started: Instant::now(),
            snapshot: ArcSwap::from_pointee(Snapshot::of(&member, config.clone())),
            feeds: Feeds::new(member.ledger().snapshot().into()),
            spare_slots: Default::default(),
            calls: sender,
            backlog: Default::default(),
            status_lock: Default::default(),
        }));
        let driver = Self {
            member,
            searches: HashMap::new(),
            purges: HashMap::new(),
            switches: HashMap::new(),
            publish_actions: None,
            logged: TrafficBySite::new(),
            tasks: QueuedTasks::default(),
            pool: pool.clone(),
            config,
            is_snapshot_stale: false,
            held: Default::default(),
            calls,
            cache: None,
            metrics,
            warned_of: HashSet::new(),
        };
        Ok((driver, pool))
    }

    /// Call this on the workers' runtime, since the driver watches how busy that is.
    pub(crate) fn start(
        mut self,
        dialer: Dialer,
        control: mpsc::Receiver<Accepted>,
        cache: Option<Arc<dyn LocalCache>>,
    ) -> Result<DriverThread> {
        self.cache = cache;
        let cpu = CpuGauge::new(runtime::Handle::current().metrics());
        let (pool, (stop, stopped)) = (self.pool.clone(), oneshot::channel());
        let failure = "cannot start the pool's thread";
        let runtime =
            runtime::Builder::new_current_thread().enable_all().build().context(failure)?;
        let run = move || {
            runtime.block_on(async {
                tokio::select! {
                    () = self.run(&dialer, control, cpu) => {}
                    _ = stopped => {}
                }
                // One of them may add a record, such as a new certificate, that must be stored.
                self.run_queued_calls();
                self.flush();
            });
        };
        thread::Builder::new().name("pool".into()).spawn(run).context(failure)?;
        Ok(DriverThread { stop, pool })
    }

    /// Changes to a new pool file, in which this node has the same roles.
    pub(crate) fn reconfigure(&mut self, now: Time, config: Arc<Config>) {
        self.logged.retain(|site, _| config.sites.contains_key(site));
        self.member.reconfigure(now, Arc::new(config.roster()));
        self.metrics.follow_roster(&self.member);
        (self.config, self.is_snapshot_stale) = (config, true);
        self.flush();
        self.pool.feeds().liveness.send_replace(());
    }

    /// Takes this node out of DNS, ahead of its stop.
    pub(crate) fn leave(&mut self, now: Time) {
        self.member.leave(now);
        self.is_snapshot_stale = true;
    }

    async fn run(&mut self, dialer: &Dialer, control: mpsc::Receiver<Accepted>, mut cpu: CpuGauge) {
        let (mesh, mut inbox) = Mesh::start(dialer, control);
        let mut readings = interval(READING_PERIOD);
        readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let pool = self.pool.clone();
        let has_counters = self.cache.is_some() || self.config.nodes[pool.me()].has(Role::Monitor);
        self.run_queued_calls();
        loop {
            if self.calls.is_empty() && inbox.is_empty() || self.held.1 >= STEPS_PER_SNAPSHOT {
                self.flush();
            }
            self.send_messages(&mesh);
            tokio::select! {
                Some((from, bytes)) = inbox.recv() => self.step(|it, now| it.receive(now, &from, &bytes)),
                Some(call) = self.calls.recv() => self.call(call),
                () = sleep_until(pool.instant(self.member.poll_timeout())) => {
                    self.step(|it, now| it.member.handle_timeout(now));
                }
                () = pool.0.spare_slots.changed() => {
                    self.step(|it, now| it.member.handle_slots_changed(now));
                }
                _ = readings.tick(), if has_counters => {
                    self.step(|it, now| it.read_counters(now, cpu.is_saturated()));
                }
            }
        }
    }

    fn run_queued_calls(&mut self) {
        for _ in 0..self.calls.len() {
            let Ok(call) = self.calls.try_recv() else { return };
            self.call(call);
        }
    }

    fn call(&mut self, call: Call) {
        self.pool.0.backlog.fetch_sub(1, Relaxed);
        self.step(call);
    }

    /// Brings the member up to date with the workers, acts on it, and passes on what follows.
    fn step(&mut self, action: impl FnOnce(&mut Self, Time)) {
        let sending = self.cache.as_ref().map_or(0, |cache| cache.sending());
        self.pool.0.spare_slots.report_to(&mut self.member, sending);
        action(self, Time::START + self.pool.0.started.elapsed());
        self.take_events();
        self.held.1 += 1;
        if self.tasks.are_all_decided() {
            self.pool.0.spare_slots.open(self.member.spare_slots());
        }
        self.metrics.read_queue(&self.member);
    }

    fn receive(&mut self, now: Time, from: &NodeId, bytes: &[u8]) {
        let has_copy = |object| self.cache.as_ref().is_some_and(|it| it.has_fresh_copy(object));
        match Message::decode(bytes) {
            Ok(message) => self.member.handle_message(now, from, message, has_copy),
            Err(why) => {
                self.metrics.count_skipped();
                if self.warned_of.insert(from.clone()) {
                    warn!(
                        "skipped a message from node {from}: {why}; upgrade the older of the two"
                    );
                }
            }
        }
    }

    fn read_counters(&mut self, now: Time, is_cpu_saturated: bool) {
        let cache = self.cache.as_deref();
        let mut traffic = cache.map(LocalCache::traffic).unwrap_or_default();
        for (site, logged) in &self.logged {
            *traffic.entry(site.clone()).or_default() += *logged;
        }
        self.member.handle_cpu(now, is_cpu_saturated);
        self.member.set_uncertified(cache.map(LocalCache::uncertified).unwrap_or_default());
        self.member.handle_traffic(now, traffic);
        if let Some(mut cache) = cache {
            let until = self.pool.instant(now) + PERMIT_LIFETIME;
            let set_limit = |site: &SiteName, limit| cache.set_origin_limit(site, limit, until);
            self.member.grant_origin_permits(now, set_limit);
            self.member.run_admission(now, &mut cache);
        }
        self.is_snapshot_stale = true;
    }

    fn send_messages(&mut self, mesh: &Mesh) {
        while let Some(Transmit { to, message }) = self.member.poll_transmit() {
            self.metrics.count_sent(&message);
            mesh.send(&to, message.encode().into());
        }
    }

    /// Passes on the events that need no new snapshot, and holds the others.
    fn take_events(&mut self) {
        while let Some(event) = self.member.poll_event() {
            if may_change_the_snapshot(&event) {
                self.held.0.push(event);
            } else {
                self.pass_on(event);
            }
        }
    }

    /// Publishes a snapshot if anything in it may have changed, and then the member's events.
    pub(super) fn flush(&mut self) {
        self.take_events();
        let (mut events, _) = std::mem::take(&mut self.held);
        // A stalled node's recovery comes with no event.
        let has_recovered =
            self.pool.snapshot().stalled.iter().any(|node| !self.member.is_unresponsive(node));
        let is_stale = std::mem::take(&mut self.is_snapshot_stale) || has_recovered;
        if is_stale || !events.is_empty() {
            self.pool.0.snapshot.store(Arc::new(Snapshot::of(&self.member, self.config.clone())));
        }
        // Each would pass on the whole ledger, as it is now.
        let mut is_first = true;
        events.retain(|event| *event != Event::LedgerChanged || std::mem::take(&mut is_first));
        events.into_iter().for_each(|event| self.pass_on(event));
    }

    fn pass_on(&mut self, event: Event) {
        log::event(&event, &self.member);
        self.metrics.note(&event, &self.member);
        let feeds = self.pool.feeds();
        match event {
            Event::Searched { id, holder } => answer(self.searches.remove(&id), holder),
            Event::Task { id, decision } => self.tasks.decide(id, decision),
            Event::PurgeEnded { stamp, unconfirmed, down } => {
                answer(self.purges.remove(&stamp), Confirmation { down, unconfirmed })
            }
            Event::SwitchEnded { id, result } => answer(self.switches.remove(&id), result),
            Event::Publish(action) => drop(self.publish_actions.as_ref().map(|to| to.send(action))),
            Event::PurgeDue => feeds.purge_due.notify_one(),
            Event::LedgerChanged => {
                feeds.ledger.send_replace(self.member.ledger().snapshot().into());
            }
            Event::Answer { site, answer, by_region } => feeds.dns_answers.send_modify(|answers| {
                answers.insert(site, (answer, by_region));
            }),
            Event::TicketKeysChanged => {
                feeds.ticket_keys.send_replace(self.member.ticket_keys());
            }
            Event::Credit(..) => drop(feeds.credits.send(event)),
            Event::Unresponsive(_) => feeds.liveness.send_replace(()),
            Event::Up(_) | Event::Down(_) => {
                feeds.liveness.send_replace(());
                let _ = feeds.events.send(event);
            }
            Event::State { .. }
            | Event::WaitingRoom { .. }
            | Event::ProbeDirect(_)
            | Event::ProbeOrigin(_)
            | Event::Fetch(_)
            | Event::Invalidated(_) => {
                // A node has no reader for these unless one of its roles needs them.
                let _ = feeds.events.send(event);
            }
            Event::PurgeHeard { .. }
            | Event::PurgeMisnumbered(_)
            | Event::StateHeard { .. }
            | Event::PinHeard { .. }
            | Event::ReleasesHeard(_)
            | Event::Fitness { .. }
            | Event::Certified { .. }
            | Event::OrderFailed { .. } => {}
        }
    }
}

/// The exceptions are the events that a crowd or many sites cause, and that would make this costly.
fn may_change_the_snapshot(event: &Event) -> bool {
    use Event::{Credit, Fetch, Invalidated, ProbeDirect, ProbeOrigin, Searched, Task};
    !matches!(
        event,
        Searched { .. }
            | Task { .. }
            | Credit(..)
            | Fetch(_)
            | Invalidated(_)
            | ProbeDirect(_)
            | ProbeOrigin(_)
    )
}

/// The caller may have given up.
fn answer<T>(caller: Option<oneshot::Sender<T>>, answer: T) {
    if let Some(caller) = caller {
        let _ = caller.send(answer);
    }
}
