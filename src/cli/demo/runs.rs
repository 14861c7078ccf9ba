//! The two runs, second by second.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep_until;

use super::crowd::Crowd;
use super::layout::{DNS, DOOMED, Port, SHIELD};
use super::origin::Origin;
use super::pool::{self, Pool};
use super::report::{Figures, Moments, PoolFigures};
use super::schedule::Schedule;
use super::screen::Screen;
use super::site;
use super::timeline::Timeline;
use super::visitor::Route;
use super::watch::{Change, Watch};

/// How long after the crowd the demo waits for a release, before it reports that none came.
const RELEASE_PATIENCE: Duration = Duration::from_secs(30);

pub(super) async fn bare(
    screen: &mut Screen,
    schedule: &Schedule,
    origin: &Origin,
) -> Result<Figures> {
    let mut timeline = Timeline::bare(screen, origin)?;
    let mut crowd = Crowd::send(schedule, Route::Straight(origin.address()));
    while !crowd.has_left() {
        let (second, visits) = crowd.next_second().await;
        timeline.bare_row(second, visits)?;
    }
    Ok(Figures::of(crowd.visits(), origin.requests()))
}

pub(super) async fn pooled(
    screen: &mut Screen,
    schedule: &Schedule,
    origin: &Origin,
    pool: &mut Pool,
) -> Result<PoolFigures> {
    let layout = pool.layout;
    let mut timeline = Timeline::pooled(screen, origin)?;
    let route = Route::through_dns(layout.socket(DNS, Port::Dns), layout.port(Port::Http));
    let mut crowd = Crowd::send(schedule, route);
    let start = crowd.start();
    let mut watch = Watch::start(layout, start);
    let mut moments = Moments::default();
    loop {
        tokio::select! {
            biased;
            Some((at, change)) = watch.next() => {
                moments.note(at, change);
                timeline.event(at, &describe(change, pool).await)?;
            }
            () = sleep_until(start + schedule.middle()), if moments.killed.is_none() => {
                let at = *moments.killed.insert(start.elapsed());
                pool.kill(DOOMED);
                let name = DOOMED.name;
                timeline.event(at, &format!("{name} is killed; its visitors try the next address"))?;
            }
            (second, visits) = crowd.next_second() => {
                timeline.pooled_row(second, visits, moments.is_diverted(), pool)?;
                pool.check()?;
                let overdue = start.elapsed() > schedule.end() + RELEASE_PATIENCE;
                if crowd.has_left() && (!moments.is_diverted() || overdue) {
                    return Ok(PoolFigures::of(crowd.visits(), origin.requests(), moments, layout));
                }
            }
        }
    }
}

async fn describe(change: Change, pool: &Pool) -> String {
    match change {
        Change::Diverted => {
            let status = pool::status(pool.layout, SHIELD).await.unwrap_or_default();
            let reason = status["sites"][site::NAME]["reason"].as_str();
            let reason = reason.map(|reason| format!(" (reason: {reason})")).unwrap_or_default();
            format!("diverted{reason}: DNS now answers with the proxies")
        }
        Change::Dropped => format!("DNS has dropped {}", DOOMED.name),
        Change::Released => "released: DNS answers with the site's own address again".into(),
    }
}
