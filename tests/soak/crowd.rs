//! The load: a crowd that arrives at a fixed rate, and signed-in visitors who keep the origins at
//! their limits.

use std::time::{Duration, Instant};
use std::{panic, thread};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::client::{Client, Timeouts};
use crate::common::wait::DEADLINE;
use crate::pages::{ARTICLES, FILES, NEWS, Page, STORED_FILES, Site, Url};
use crate::results::{Event, Outcome, VisitKind};
use crate::visitor::Visit;
use crate::world::World;

/// Visits at once, which bounds the test's own descriptors.
const MAX_VISITS: usize = 900;
/// More pages than fit in a node's memory.
const OLD_PAGES: u32 = 140;

/// What happens to the pool, which decides who comes and what they may expect.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// Any node or link may fail, and the origins are full.
    Faults,
    /// The pool recovers from the stage before.
    Recovery,
    /// Nodes restart gracefully, so every request must be answered at the first address.
    Restart,
    /// The same with the origin away, so nobody asks for what only the origin has.
    RestartInOutage,
    /// The origin is away, and all nodes are killed.
    CrashInOutage,
}

impl Stage {
    fn has_origin(self) -> bool {
        !matches!(self, Self::RestartInOutage | Self::CrashInOutage)
    }

    /// Each asks for their account page over and over.
    fn signed_in_visitors(self, site: Site) -> usize {
        match self {
            Self::Faults => [8, 40][site as usize],
            Self::Restart => 3,
            _ => 0,
        }
    }
}

pub(crate) struct Crowd<'a> {
    world: &'a World,
    /// In visits a second, without the signed-in visitors.
    rate: u32,
    rng: ChaCha8Rng,
}

impl<'a> Crowd<'a> {
    pub(crate) fn new(world: &'a World, rate: u32, rng: ChaCha8Rng) -> Self {
        Self { world, rate, rng }
    }

    /// Fills every cache, so that its growth is not taken for a leak later, and then gives each the
    /// popular pages. Returns once DNS gives the proxies, and every mirror is whole.
    pub(crate) fn warm_up(&self) {
        let (world, client) = (self.world, &Client::new(self.world, Timeouts::LONG));
        let at_each = world.nodes.proxies().iter().map(async |node| {
            let old = (0..OLD_PAGES).map(|number| Url(Site::Open, Page::Unlisted(number)));
            let visit = async |url| {
                let refusal = Visit::new(url).make_at(client, node.host.address).await.unwrap();
                assert!(refusal.is_none(), "{url}: {refusal:?}");
            };
            stream::iter(old.chain(Url::popular())).for_each_concurrent(4, visit).await;
        });
        // Those visits divert the site. A visitor who still had the shield's address could not be
        // served if the shield is the first to be killed.
        let diverted = async {
            while world.resolver.resolve(world, Site::Shielded.name(), 0).await.len() < 2 {
                sleep(Duration::from_millis(100)).await;
            }
        };
        world.visitors.block_on(async {
            join_all(at_each).await;
            timeout(DEADLINE, diverted).await.expect("the site was never diverted");
        });
        world.await_whole_mirrors();
    }

    /// Visitors come for as long as `events` takes. Returns when the last of them has left.
    pub(crate) fn during<T: Send>(&mut self, stage: Stage, events: impl FnOnce() -> T + Send) -> T {
        thread::scope(|scope| {
            let events = scope.spawn(events);
            self.world.visitors.block_on(self.run(stage, || !events.is_finished()));
            events.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
        })
    }

    async fn run(&mut self, stage: Stage, goes_on: impl Fn() -> bool) {
        let timeouts = if stage == Stage::Faults { Timeouts::SHORT } else { Timeouts::LONG };
        let client = &Client::new(self.world, timeouts);

        let mut arrivals = interval(Duration::from_secs(1) / self.rate);
        arrivals.set_missed_tick_behavior(MissedTickBehavior::Burst);
        let arrivals =
            stream::poll_fn(|cx| arrivals.poll_tick(cx).map(|_| goes_on().then_some(())));
        let visits = arrivals.map(|()| choose_visit(stage, &mut self.rng));
        let crowd = visits.for_each_concurrent(MAX_VISITS, |visit| count(client, stage, visit));

        let signed_in_visitor = async |site| {
            while goes_on() {
                let pause = sleep(Duration::from_millis(500));
                tokio::join!(count(client, stage, Visit::new(Url(site, Page::Account))), pause);
            }
        };
        let signed_in = Site::MIRRORED.map(|site| vec![site; stage.signed_in_visitors(site)]);
        tokio::join!(crowd, join_all(signed_in.concat().into_iter().map(signed_in_visitor)));
    }
}

/// Visits every public page and every stored file once, since chance leaves some out.
pub(crate) fn read_everything(world: &World, stage: Stage) {
    let client = &Client::new(world, Timeouts::LONG);
    let visits = stream::iter(Url::public().chain(Url::stored()).map(Visit::new));
    world.visitors.block_on(visits.for_each_concurrent(8, |visit| count(client, stage, visit)));
}

fn choose_visit(stage: Stage, rng: &mut ChaCha8Rng) -> Visit {
    let site = *Site::MIRRORED.choose(rng).unwrap();
    let url = match rng.random_range(0..100) {
        0..2 if stage.has_origin() => Url(site, Page::Welcome),
        2..5 if stage.has_origin() => {
            Url(site, Page::Unlisted(rng.random_range(OLD_PAGES..u32::MAX)))
        }
        5..9 => Url(Site::Published, Page::Stored(rng.random_range(0..STORED_FILES))),
        9..19 => Url(site, Page::File(rng.random_range(0..FILES))),
        19..34 => Url(site, Page::Article(rng.random_range(0..ARTICLES))),
        34..36 => Url(site, Page::Front),
        _ => Url(site, Page::News(rng.random_range(0..NEWS))),
    };
    let mut visit = Visit::new(url);
    if matches!(url.1, Page::File(_) | Page::Stored(_)) && rng.random() {
        let start = rng.random_range(0..url.1.length());
        visit.range = Some(start..rng.random_range(start..url.1.length()) + 1);
    }
    visit
}

/// Makes a visit, and counts its outcome.
async fn count(client: &Client<'_>, stage: Stage, visit: Visit) {
    let (world, url, began) = (client.world, visit.url, Instant::now());
    let (outcome, kind) = (visit.make(client).await, VisitKind::of(url.1));
    if let Some(excuse) = excuse(world, url, &outcome, began) {
        return world.note(excuse);
    }
    if matches!(stage, Stage::Restart | Stage::RestartInOutage) {
        world.results.lock().note_visit_in_restart(url, &outcome);
    }
    if !kind.needs_origin() && !matches!(outcome, Outcome::Served { .. }) {
        world.log(&format!("  not served: {url}: {outcome}"));
    }
    world.results.lock().note_visit(kind, &outcome, began.elapsed());
}

/// The refusals that no pool could avoid. Each kind is counted apart.
fn excuse(world: &World, url: Url, outcome: &Outcome, began: Instant) -> Option<Event> {
    let Outcome::Refused(refusal) = outcome else { return None };
    if matches!(url.1, Page::Stored(_)) {
        world.nodes.split.has_held_since(began).then_some(Event::StoreOutOfReach)
    } else if world.versions.is_taken_down(url) {
        Some(Event::TakenDown)
    } else if !world.versions.has_lacked_since_purge(url, refusal.at) {
        None
    } else if refusal.is_waiting_page() {
        Some(Event::PurgedAndWaiting)
    } else {
        world.origin.is_partitioned().then_some(Event::PurgedAndCutOff)
    }
}
