//! The two runs, second by second.

use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep_until;

use super::crowd::Crowd;
use super::crowd::schedule::Schedule;
use super::crowd::visitor::Route;
use super::origin::Origin;
use super::output::screen::Screen;
use super::output::timeline::Timeline;
use super::pool::dns_watch::{DnsChange, DnsWatch};
use super::pool::layout::{DNS, KILLED_PROXY, Port, SHIELD};
use super::pool::{self, Pool};
use super::report::{EventTimes, Figures, PoolFigures};
use super::site;

/// How long after the crowd the demo waits for the site to return to direct.
const RETURN_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn without_pool(
    screen: &mut Screen,
    schedule: &Schedule,
    origin: &Origin,
) -> Result<Figures> {
    let mut timeline = Timeline::without_pool(screen, origin)?;
    let mut crowd = Crowd::send(schedule, Route::Direct(origin.address()));
    while !crowd.is_finished() {
        let (second, visits) = crowd.next_second().await;
        timeline.row_without_pool(second, visits)?;
    }
    Ok(Figures::of(crowd.visits(), origin.requests()))
}

pub(crate) async fn with_pool(
    screen: &mut Screen,
    schedule: &Schedule,
    origin: &Origin,
    pool: &mut Pool,
) -> Result<PoolFigures> {
    let layout = pool.layout;
    let mut timeline = Timeline::with_pool(screen, origin)?;
    let route = Route::through_dns(layout.socket(DNS, Port::Dns), layout.port(Port::Http));
    let mut crowd = Crowd::send(schedule, route);
    let start = crowd.start();
    let mut watch = DnsWatch::start(layout, start);
    let mut times = EventTimes::default();
    loop {
        tokio::select! {
            biased;
            Some((at, change)) = watch.next() => {
                times.record(at, change);
                timeline.event(at, &describe(change, pool).await)?;
            }
            () = sleep_until(start + schedule.middle()), if times.killed.is_none() => {
                let at = *times.killed.insert(start.elapsed());
                pool.kill(KILLED_PROXY);
                let name = KILLED_PROXY.name;
                timeline.event(at, &format!("{name} is killed; its visitors try the next address"))?;
            }
            (second, visits) = crowd.next_second() => {
                timeline.row_with_pool(second, visits, times.is_diverted(), pool)?;
                pool.check()?;
                let overdue = start.elapsed() > schedule.end() + RETURN_TIMEOUT;
                if crowd.is_finished() && (!times.is_diverted() || overdue) {
                    return Ok(PoolFigures::of(crowd.visits(), origin.requests(), times, layout));
                }
            }
        }
    }
}

async fn describe(change: DnsChange, pool: &Pool) -> String {
    match change {
        DnsChange::Diverted => {
            let status = pool::status(pool.layout, SHIELD).await.unwrap_or_default();
            let reason = status["sites"][site::NAME]["reason"].as_str();
            let reason = reason.map(|reason| format!(" (reason: {reason})")).unwrap_or_default();
            format!("diverted{reason}: DNS now answers with the proxies")
        }
        DnsChange::Dropped => format!("DNS has dropped {}", KILLED_PROXY.name),
        DnsChange::ReturnedToDirect => {
            "released: DNS answers with the site's own address again".into()
        }
    }
}
