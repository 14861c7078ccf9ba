//! Real visitors. Each starts on time, whatever happened to the others, and follows one redirect.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::header::LOCATION;
use http::{StatusCode, Uri};
use http_body_util::BodyExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::origin::{OBJECT_BYTES, OBJECTS, SITES, path};
use crate::handover::demand::Visit;
use crate::handover::tally::Tally;
use crate::processes::{Addresses, get};

/// A visitor who got the whole object.
struct Served {
    visit: Visit,
    waited: Duration,
    was_moved: bool,
    ended: Instant,
}

/// Counts the responses that end in the `measured` seconds, and returns how late each visitor started.
/// Those who are still waiting at the end go away. Any other failure fails the run.
pub(super) async fn play(
    addresses: Addresses,
    visits: &[Visit],
    start: Instant,
    measured: Range<u64>,
) -> Result<(Tally, Vec<Duration>)> {
    let (mut visitors, mut delays) = (JoinSet::new(), Vec::new());
    for (&visit, object) in visits.iter().zip((0..OBJECTS).cycle()) {
        sleep_until(start + visit.after).await;
        delays.push((start + visit.after).elapsed());
        visitors.spawn(fetch(addresses, visit, path(object)));
    }
    sleep_until(start + Duration::from_secs(measured.end)).await;
    let mut tally = Tally::default();
    while let Some(visitor) = visitors.try_join_next() {
        let Served { visit, waited, was_moved, ended } =
            visitor?.context("a visitor was not served")?;
        if measured.contains(&(ended - start).as_secs()) {
            tally.count_response(visit, ended - start, waited);
            tally.moved += usize::from(was_moved);
        }
    }
    Ok((tally, delays))
}

async fn fetch(addresses: Addresses, visit: Visit, path: String) -> Result<Served> {
    let (site, asked) = (SITES[usize::from(visit.is_foreign)], Instant::now());
    let mut response = get(addresses.http(visit.proxy), site, &path).await?;
    let was_moved = response.status() == StatusCode::TEMPORARY_REDIRECT;
    if was_moved {
        let location = response.headers().get(LOCATION).context("a 307 has no Location")?;
        let location = Uri::try_from(location.as_bytes())?;
        let host = location.host().unwrap_or_default();
        let taker =
            addresses.resolve(host).with_context(|| format!("{location} names no proxy"))?;
        response = get(taker, host, location.path()).await?;
    }
    let waited = asked.elapsed();
    ensure!(response.status() == StatusCode::OK, "{site}{path} got {}", response.status());
    let bytes = response.collect().await?.to_bytes().len();
    ensure!(bytes == OBJECT_BYTES, "{site}{path} had {bytes} bytes");
    Ok(Served { visit, waited, was_moved, ended: Instant::now() })
}
