//! The load: a crowd that arrives at a fixed rate, and signed-in visitors who keep the origins at
//! their limits.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use crate::common::wait::DEADLINE;
use crate::pages::{FILES, NEWS, Page, Site, Url};
use crate::results::{Outcome, VisitKind};
use crate::visitor::Visit;
use crate::world::World;

/// Visits at once, which bounds the test's own descriptors.
const MAX_VISITS: usize = 900;
/// More pages than fit in a node's memory.
const OLD_PAGES: u32 = 140;
/// How many there are at each site. Each asks for their account page over and over.
const SIGNED_IN_VISITORS: [usize; 2] = [8, 40];

/// Fills every cache, so that its growth is not taken for a leak later, and then gives each the
/// popular pages. Returns once DNS gives the proxies.
pub(crate) async fn warm_up(world: &World) {
    let at_each = world.nodes.proxies().iter().map(async |node| {
        let old = (0..OLD_PAGES).map(|number| Url(Site::Open, Page::Archive(number)));
        let visits = stream::iter(old.chain(Url::popular()));
        let visit = async |url| {
            let visit = Visit { url, number: 0, wants_a_part: false };
            let refusal = visit.make_at(world, node.host.address).await.unwrap();
            assert_eq!(refusal, None, "{url} at {}", node.host.name);
        };
        visits.for_each_concurrent(4, visit).await;
    });
    join_all(at_each).await;

    // Those visits divert the site. A visitor who still had the shield's address could not be
    // served if the shield is the first to be killed.
    let diverted = async {
        while world.resolver.resolve(world, Site::Shielded.name(), 0).await.len() < 2 {
            sleep(Duration::from_millis(100)).await;
        }
    };
    timeout(DEADLINE, diverted).await.expect("the site was never diverted");
}

/// `rate` is in visits a second, and does not include the signed-in visitors.
pub(crate) async fn run(world: &World, end: Instant, rate: u32, mut rng: ChaCha8Rng) {
    let visits = Cell::new(0);
    let visit = async |url: Url, wants_a_part| {
        let number = visits.replace(visits.get() + 1);
        let began = Instant::now();
        let outcome = Visit { url, number, wants_a_part }.make(world).await;
        let kind = VisitKind::of(url.1);
        if let (VisitKind::Shareable, Outcome::Failed(why)) = (kind, &outcome) {
            world.log(&format!("  not served: {url}: {why}"));
        }
        world.results.lock().note_visit(kind, &outcome, began.elapsed());
    };

    let mut arrivals = interval(Duration::from_secs(1) / rate);
    arrivals.set_missed_tick_behavior(MissedTickBehavior::Burst);
    let arrivals =
        stream::poll_fn(|cx| arrivals.poll_tick(cx).map(|at| (at < end.into()).then_some(())));
    let requests = arrivals.map(|()| choose_request(&mut rng));
    let crowd = requests.for_each_concurrent(MAX_VISITS, |(url, part)| visit(url, part));

    let signed_in_visitor = async |site| {
        while Instant::now() < end {
            let pause = sleep(Duration::from_millis(500));
            tokio::join!(visit(Url(site, Page::Account), false), pause);
        }
    };
    let signed_in =
        Site::ALL.into_iter().flat_map(|site| vec![site; SIGNED_IN_VISITORS[site as usize]]);
    tokio::join!(crowd, join_all(signed_in.map(signed_in_visitor)));
}

/// Returns a URL, and whether to ask for only a range of it.
fn choose_request(rng: &mut ChaCha8Rng) -> (Url, bool) {
    let page = match rng.random_range(0..100) {
        0..2 => Page::Welcome,
        2..5 => Page::Archive(rng.random_range(OLD_PAGES..u32::MAX)),
        5..15 => Page::File(rng.random_range(0..FILES)),
        _ => Page::News(rng.random_range(0..NEWS)),
    };
    (Url(*Site::ALL.choose(rng).unwrap(), page), matches!(page, Page::File(_)) && rng.random())
}
