//! `switch`: releases on three real proxies under load, and one file changed in a site of ten thousand.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use http::StatusCode;
use http_body_util::BodyExt;
use jiff::Timestamp;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::processes::{Addresses, Nodes, get};
use crate::statistics::percentile_ms;
use crate::table::Table;

const SITE: &str = "results.test";
const PROXIES: usize = 3;
const RATE: u32 = 300;
const RELEASES: usize = 100;
const PAUSE: Duration = Duration::from_millis(200);

const FILES: usize = 10_000;
/// Words in a page, of about five bytes each.
const WORDS: usize = 2000;
const EDITS: usize = 20;

struct Visit {
    asked: Instant,
    answered: Instant,
    release: usize,
}

pub fn run(seed: u64) -> Result<Findings> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(measure(seed))
}

async fn measure(seed: u64) -> Result<Findings> {
    let nodes = Nodes::start(
        PROXIES,
        "roles: [proxy], uplink: 1Gbit/s",
        &format!("sites:\n  {SITE}: {{}}\n"),
    )
    .await?;
    let folder = tempfile::tempdir().context("cannot make a folder; set TMPDIR")?;
    let publish = async |release: usize| {
        fs::write(folder.path().join("index.html"), release.to_string())?;
        let began = Instant::now();
        nodes.command("publish", [SITE.as_ref(), folder.path().as_os_str()]).await?;
        anyhow::Ok(began.elapsed())
    };
    let publish_each = async |releases: std::ops::Range<usize>| {
        let mut times = Vec::new();
        for release in releases {
            sleep(PAUSE).await;
            times.push(publish(release).await?);
        }
        sleep(PAUSE).await;
        anyhow::Ok(times)
    };

    publish(0).await?;
    let (commands, visits) = under_load(nodes.addresses, publish_each(1..RELEASES + 1)).await?;
    let spreads = spreads(&nodes)?;
    let overlaps = Vec::from_iter((1..=RELEASES).map(|release| overlap(&visits, release)));
    write_pages(folder.path(), ChaCha8Rng::seed_from_u64(seed))?;
    let first = publish_each(0..1).await?;
    let (edits, _) = under_load(nodes.addresses, publish_each(1..EDITS + 1)).await?;

    let waits = Vec::from_iter(visits.iter().map(|visit| visit.answered - visit.asked));
    let mut table = Table::new("measure,count,p50_ms,p80_ms,max_ms");
    for (name, spans) in [
        ("spread of the moments", &spreads),
        ("overlap that visitors saw", &overlaps),
        ("a visitor's wait", &waits),
        ("publishing a site of one file", &commands),
        ("publishing 10000 new files", &first),
        ("changing one of them", &edits),
    ] {
        let [p50, p80, max] = [50, 80, 100].map(|it| format!("{:.3}", percentile_ms(spans, it)));
        table.row(&[&name, &spans.len(), &p50, &p80, &max]);
    }
    let line =
        |name, spans| Series::new(name, (0..=100).map(|it| (it as f64, percentile_ms(spans, it))));
    let panel = Panel {
        title: format!("{RELEASES} releases on {PROXIES} proxies, at {RATE} requests/s"),
        x: Axis::linear("Percentile"),
        y: Axis::linear("Time (ms)"),
        series: vec![line("spread of the moments", &spreads), line("overlap seen", &overlaps)],
    };
    let rows = vec![Row { title: String::new(), panels: vec![panel] }];
    Ok(Findings { table, figure: Figure { title: "Switching on real processes".into(), rows } })
}

/// Does `work` while visitors ask the proxies in turn. The run fails if a visitor is not served.
async fn under_load<T>(
    addresses: Addresses,
    work: impl Future<Output = Result<T>>,
) -> Result<(T, Vec<Visit>)> {
    let (mut visitors, mut arrivals) = (JoinSet::new(), interval(Duration::from_secs(1) / RATE));
    arrivals.set_missed_tick_behavior(MissedTickBehavior::Burst);
    let mut work = std::pin::pin!(work);
    let outcome = loop {
        tokio::select! {
            outcome = &mut work => break outcome?,
            _ = arrivals.tick() => drop(visitors.spawn(visit(addresses, visitors.len() % PROXIES))),
        }
    };
    Ok((outcome, visitors.join_all().await.into_iter().collect::<Result<_>>()?))
}

async fn visit(addresses: Addresses, proxy: usize) -> Result<Visit> {
    let asked = Instant::now();
    let response = get(addresses.http(proxy), SITE, "/").await?;
    ensure!(response.status() == StatusCode::OK, "a visitor got {}", response.status());
    let release = str::from_utf8(&response.collect().await?.to_bytes())?.parse()?;
    Ok(Visit { asked, answered: Instant::now(), release })
}

/// From the first answer of this release to the last request that got an older release.
fn overlap(visits: &[Visit], release: usize) -> Duration {
    let (new, old): (Vec<_>, Vec<_>) = visits.iter().partition(|visit| visit.release >= release);
    let (first, last) =
        (new.iter().map(|it| it.answered).min(), old.iter().map(|it| it.asked).max());
    first.zip(last).map_or(Duration::ZERO, |(first, last)| last.saturating_duration_since(first))
}

/// Each proxy logs the instant from which its cache gives a release, on the machine's one clock.
fn spreads(nodes: &Nodes) -> Result<Vec<Duration>> {
    let mut moments = vec![Vec::<Timestamp>::new(); RELEASES];
    for proxy in 0..PROXIES {
        let log = nodes.log(proxy)?;
        let lines =
            Vec::from_iter(log.lines().filter(|line| line.contains(" has release ")).skip(1));
        ensure!(lines.len() == RELEASES, "a proxy has logged {} switches", lines.len());
        for (line, moments) in lines.into_iter().zip(&mut moments) {
            moments.push(line.rsplit(' ').next().unwrap_or_default().parse()?);
        }
    }
    moments.iter_mut().for_each(|moments| moments.sort());
    Ok(moments.iter().map(|it| it[PROXIES - 1].duration_since(it[0]).unsigned_abs()).collect())
}

fn write_pages(folder: &Path, mut rng: ChaCha8Rng) -> Result<()> {
    for page in 1..FILES {
        let path = folder.join(format!("{}/{page}.html", page % 100));
        fs::create_dir_all(path.parent().context("a page has a folder")?)?;
        fs::write(
            path,
            String::from_iter((0..WORDS).map(|_| format!("{} ", rng.random_range(1000..2000)))),
        )?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_old_answer_to_a_request_made_after_a_new_answer_is_an_overlap() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let visit = |(asked, answered, release)| Visit {
            asked: start + ms(asked),
            answered: start + ms(answered),
            release,
        };
        assert_eq!(overlap(&[(0, 9, 0), (1, 2, 1)].map(visit), 1), ms(0));
        assert_eq!(overlap(&[(7, 9, 0), (1, 2, 1), (8, 9, 1)].map(visit), 1), ms(5));
    }
}
