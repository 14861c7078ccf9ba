//! A rush of browsers for their account pages, which the shielded origin cannot take at once.

use std::thread;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::sleep;

use crate::client::{Client, Timeouts};
use crate::pages::{Page, Site, Url};
use crate::results::{Event, Outcome};
use crate::visitor::Visit;
use crate::world::World;

/// Four seconds of the origin's work. The room opens at two.
const BROWSERS: usize = 60;
const PERIOD: Duration = Duration::from_secs(60);
/// How often the waiting page renews itself near the front of the line.
const REFRESH: Duration = Duration::from_secs(2);
/// Faults may keep the origin away for most of this.
const DEADLINE: Duration = Duration::from_secs(120);

pub(crate) fn run(world: &World, end: Instant) {
    loop {
        let (next, client) = (Instant::now() + PERIOD, Client::new(world, Timeouts::SHORT));
        world.visitors.block_on(join_all((0..BROWSERS).map(|_| get_in(&client))));
        world.log("the last of a rush has got in");
        if next + PERIOD / 2 > end {
            return;
        }
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
}

/// Comes back with its ticket, at whichever node DNS gives, until it has its own page.
async fn get_in(client: &Client<'_>) {
    let (world, began) = (client.world, Instant::now());
    let mut visit = Visit::new(Url(Site::Shielded, Page::Account));
    visit.accepts_html = true;
    let mut has_waited = false;
    while began.elapsed() < DEADLINE {
        match visit.make(client).await {
            Outcome::Served { .. } if has_waited => return world.note(Event::LetIn),
            Outcome::Served { .. } => return,
            Outcome::Refused(refusal) => {
                has_waited |= refusal.is_waiting_page();
                visit.ticket = refusal.ticket.or(visit.ticket);
            }
            Outcome::Unanswered(_) => {}
        }
        sleep(REFRESH).await;
    }
    world.note(Event::NeverLetIn);
}
