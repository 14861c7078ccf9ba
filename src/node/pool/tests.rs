//! Two drivers, joined by a real link on loopback.

use std::collections::BTreeSet;
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::admission::Instruction;
use floodway_overlay::event::{Event, TaskDecision};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{ObjectId, ObjectRef, SiteName};
use floodway_overlay::protocol::Fact;
use floodway_overlay::protocol::admission::Reading;
use floodway_overlay::protocol::divert::Pin;
use floodway_overlay::protocol::reports::TrafficBySite;
use floodway_proxies::egress::SlotQueue;
use futures_util::FutureExt;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

use super::*;
use crate::link::{self, Credentials, Dialer, Identity, Mesh};

const DEADLINE: Duration = Duration::from_secs(20);

/// Holds one object, whose URL is the node's name.
struct Cache(ObjectId);

impl LocalCache for Cache {
    fn take_reading(&self, _: &SiteName) -> Option<Reading> {
        None
    }

    fn follow(&self, _: &SiteName, _: Instruction) {}

    fn has_fresh_copy(&self, object: ObjectId) -> bool {
        object == self.0
    }

    fn traffic(&self) -> TrafficBySite {
        TrafficBySite::new()
    }

    fn uncertified(&self) -> BTreeSet<SiteName> {
        BTreeSet::new()
    }

    fn set_origin_limit(&self, _: &SiteName, _: usize, _: Instant) -> usize {
        0
    }

    fn sending(&self) -> usize {
        0
    }
}

/// A proxy with one worker thread and one slot.
struct Proxy {
    id: NodeId,
    pool: Pool,
    dialer: Dialer,
    registry: Registry,
    workers: Option<Runtime>,
    driver: Option<DriverThread>,
}

impl Proxy {
    fn live_proxies(&self) -> Arc<[NodeId]> {
        self.pool.snapshot().proxies.clone()
    }

    fn shows(&self, line: &str) -> bool {
        let text = prometheus::TextEncoder::new().encode_to_string(&self.registry.gather());
        text.unwrap().lines().any(|shown| shown == line)
    }

    /// On a loaded machine an answer may miss the search's deadline, so this tries again.
    async fn finds_the_copy_at(&self, other: &Self) {
        until(async || self.search(other.id.as_str()).await == Some(other.id.clone())).await;
    }

    async fn search(&self, url: &str) -> Option<NodeId> {
        let miss = Miss { object: ObjectId::of(url), home: None, expired: None };
        self.pool.search(miss).await.1.await
    }

    /// Blocks the driver until the result is dropped.
    async fn block_driver(&self) -> Sender<()> {
        block(|call| self.pool.tell(|_, _| call())).await
    }

    /// Blocks the only worker until the result is dropped.
    async fn block_workers(&self) -> Sender<()> {
        block(|call| drop(self.workers.as_ref().unwrap().spawn(async { call() }))).await
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.workers.take().unwrap().shutdown_background();
    }
}

async fn block(run: impl FnOnce(Box<dyn FnOnce() + Send>)) -> Sender<()> {
    let ((begin, begun), (release, released)) = (oneshot::channel(), channel());
    run(Box::new(move || _ = (begin.send(()), released.recv())));
    begun.await.unwrap();
    release
}

async fn until(done: impl AsyncFn() -> bool) {
    let polling = async {
        while !done().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(DEADLINE, polling).await.unwrap();
}

async fn two_proxies() -> [Proxy; 2] {
    let bind = |name: &str| {
        (name.parse::<NodeId>().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap())
    };
    let nodes = ["a", "b"].map(bind);
    let addresses =
        nodes.each_ref().map(|(id, port)| (id.clone(), vec![port.local_addr().unwrap()]));
    let config = Arc::new(Config::example(
        "nodes:\n  a: {address: 127.0.0.1, roles: proxy, slots: 1}\n  \
         b: {address: 127.0.0.2, roles: proxy, slots: 1}\n\
         sites: {example.org: {origin: 'http://127.0.0.1:8080'}}",
    ));
    let proxies = nodes.map(|(id, port)| {
        let workers = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let _on_the_workers = workers.enter();
        let credentials = Credentials::new(&Identity::Node(id.clone()), &[[7; 32]]).unwrap();
        let dialer = Dialer::new(&credentials, addresses.clone());
        port.set_nonblocking(true).unwrap();
        let control =
            link::listen([TcpListener::from_std(port).unwrap()], &dialer, &Arc::default()).control;
        let registry = Registry::new();
        let (driver, pool) = Driver::new(id.clone(), config.clone(), vec![], &registry).unwrap();
        let cache = Arc::new(Cache(ObjectId::of(id.as_str())));
        let driver = driver.start(dialer.clone(), control, Some(cache)).unwrap();
        Proxy { id, pool, dialer, registry, workers: Some(workers), driver: Some(driver) }
    });
    until(async || proxies.iter().all(|proxy| proxy.live_proxies().len() == 2)).await;
    proxies
}

#[tokio::test]
async fn a_search_names_the_node_that_holds_the_object_and_is_counted() {
    let [a, b] = two_proxies().await;
    assert_eq!(a.search("c").await, None);
    assert!(a.shows(r#"floodway_search_total{result="missed"} 1"#));
    a.finds_the_copy_at(&b).await;
    assert!(a.shows(r#"floodway_search_total{result="found"} 1"#));
}

#[tokio::test]
async fn a_push_reaches_the_sender_too() {
    let [a, b] = two_proxies().await;
    let objects = vec![ObjectRef { url: "u".into(), coding: 1 }];
    let (readers, pushed) = ([a.pool.events(), b.pool.events()], Event::Fetch(objects.clone()));
    a.pool.tell(move |driver, _| driver.member.push(&objects));
    for mut events in readers {
        let mut next = async || timeout(DEADLINE, events.next()).await.unwrap().unwrap();
        // The snapshot shows a node as up just before the event is passed on.
        let event = match next().await {
            Event::Up(_) => next().await,
            event => event,
        };
        assert_eq!(event, pushed);
    }
}

#[tokio::test]
async fn a_frozen_node_is_unresponsive_and_then_leaves_the_proxies() {
    let [a, b] = two_proxies().await;
    assert_eq!(a.pool.until_unresponsive(&b.id).now_or_never(), None);
    let _frozen = b.block_driver().await;
    timeout(DEADLINE, a.pool.until_unresponsive(&b.id)).await.unwrap();
    until(async || *a.live_proxies() == [a.id.clone()]).await;
    assert_eq!(a.pool.until_unresponsive(&b.id).now_or_never(), Some(()));
    until(async || a.shows("floodway_nodes_up 1")).await;
}

#[tokio::test]
async fn a_message_from_a_later_version_is_skipped_and_counted() {
    let [a, b] = two_proxies().await;
    let (mesh, _inbox) = Mesh::start(&b.dialer, mpsc::channel(1).1);
    mesh.send(&a.id, Bytes::from_static(&[200, 1, 2]));
    until(async || a.shows("floodway_messages_skipped_total 1")).await;
    a.finds_the_copy_at(&b).await;
}

#[tokio::test]
async fn a_node_whose_workers_are_all_blocked_stays_up_and_answers_searches() {
    let [a, b] = two_proxies().await;
    a.finds_the_copy_at(&b).await;
    let _blocked = b.block_workers().await;
    let is_down = a.pool.until(|snapshot| !snapshot.is_up(&b.id));
    // Twice the time in which a dead node is detected.
    assert!(timeout(Duration::from_secs(5), is_down).await.is_err());
    a.finds_the_copy_at(&b).await;
    b.finds_the_copy_at(&a).await;
}

#[tokio::test]
async fn a_blocked_driver_holds_up_no_large_response_and_its_backlog_is_bounded() {
    let [a, _b] = two_proxies().await;
    let _blocked = a.block_driver().await;
    for _ in 0..3 {
        assert!(a.pool.try_take_spare(0));
        a.pool.return_spare(0);
    }
    assert_eq!((0..).take_while(|_| a.pool.try_tell(|_, _| {})).count(), MAX_BACKLOG);
    assert!(a.pool.enqueue(Task::Fixed, Box::new(drop)).is_none());
    assert_eq!(a.search("b").await, None);
}

#[tokio::test]
async fn a_spare_slot_counts_against_the_limit_and_goes_to_the_response_that_waits() {
    let [Proxy { pool, .. }, _] = &two_proxies().await;
    assert!(pool.try_take_spare(0));
    assert!(!pool.try_take_spare(0), "there is only one slot");

    let (decide, mut decision) = tokio::sync::oneshot::channel();
    let number = pool.enqueue(Task::Fixed, Box::new(|it| drop(decide.send(it)))).unwrap();
    pool.ask(|_, _| {}).await;
    assert!(decision.try_recv().is_err(), "it has to wait");
    pool.return_spare(0);
    assert!(!pool.try_take_spare(0), "nobody overtakes it");
    assert_eq!(timeout(DEADLINE, decision).await, Ok(Ok(TaskDecision::Begin)));
    pool.ask(|_, _| {}).await;
    assert!(!pool.try_take_spare(0), "it has the slot now");

    pool.finish(number);
    until(async || pool.try_take_spare(0)).await;
}

#[tokio::test]
async fn no_slot_is_spare_if_taking_it_would_make_the_node_heavy() {
    let [Proxy { pool, .. }, _] = &two_proxies().await;
    let heavy = pool.ask(|driver, _| driver.member.roster().handover.heavy).await;
    assert!(!pool.try_take_spare(heavy - 1));
    assert!(pool.try_take_spare(heavy - 2));
}

#[tokio::test]
async fn a_record_from_a_call_just_before_the_stop_reaches_the_ledgers_writer() {
    let [mut a, _b] = two_proxies().await;
    let blocked = a.block_driver().await;
    let site: SiteName = "example.org".parse().unwrap();
    (0..50).for_each(|_| a.pool.tell(|_, _| {}));
    a.pool.tell(|driver, now| drop(driver.member.set_pin(now, site, Pin::Direct)));
    tokio::join!(a.driver.take().unwrap().stop(), async { drop(blocked) });
    let records = a.pool.feeds().ledger.borrow();
    assert!(records.iter().any(|record| matches!(record.fact, Fact::Pin { .. })));
}

#[tokio::test]
async fn a_panic_of_the_driver_is_noticed() {
    let [a, _b] = two_proxies().await;
    assert_eq!(a.pool.until_driver_ends().now_or_never(), None);
    a.pool.tell(|_, _| panic!("a bug"));
    timeout(DEADLINE, a.pool.until_driver_ends()).await.unwrap();
}

#[tokio::test]
async fn readers_who_give_up_on_the_status_leave_one_call_in_the_queue() {
    let [a, _b] = two_proxies().await;
    let _blocked = a.block_driver().await;
    assert!((0..10).all(|_| a.pool.status().now_or_never().is_none()));
    assert_eq!(a.pool.0.backlog.load(Relaxed), 1);
}
