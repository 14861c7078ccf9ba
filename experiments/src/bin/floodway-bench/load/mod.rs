//! The workloads: how a server is prepared for each, loaded with it, and checked.
//!
//! [`wrk`] sends plain HTTP, [`h2load`] HTTPS, and [`dnsperf`] DNS queries. [`visits`] makes whole
//! visits, and [`waiting`] asks for the waiting page.

mod dnsperf;
mod h2load;
mod visits;
mod waiting;
mod wrk;

use std::iter::repeat_with;
use std::ops::RangeInclusive;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::time::sleep;

pub(crate) use self::visits::Visit;
use crate::origin::Object;
use crate::process::ended_children_cpu;
use crate::resolver::{self, Site};
use crate::server::Server;
use crate::visitor::Protocol::{self, Plain};
use crate::visitor::{CONNECTIONS, fetch_all};

/// The size of each object of `Among`. It is small, so that a million fit in a few gigabytes.
const ONE_OF_MANY: usize = 100;
/// Enough to fill the caches, so that each measured miss also evicts.
const FIRST_MISSES: u64 = 50_000;
/// How many responses are compared in full, before and after each turn.
const CHECKED: usize = 32;
const CHECKED_VISITS: usize = 3;

#[derive(Clone, Copy)]
pub(crate) enum Workload {
    Get(Protocol, Pattern),
    Visit(Visit),
    WaitingPage,
    Query(Site),
}

/// Which objects are asked for. The numbers are sizes in bytes, except in `Among`.
#[derive(Clone, Copy)]
pub(crate) enum Pattern {
    /// One object, over and over.
    Hit(usize),
    /// Hits at random among this many objects.
    Among(u64),
    /// A new cacheable object each time.
    Miss(usize),
    /// One object that may not be kept.
    Pass(usize),
}

/// What was measured in one turn of one server.
#[derive(Default)]
pub(crate) struct Sample {
    /// The server's CPU time for each request or visit, in microseconds.
    pub(crate) cpu_us: f64,
    /// The same of the load tool.
    pub(crate) tool_cpu_us: f64,
    /// The bytes that a visit reads from its connection.
    pub(crate) bytes: Option<f64>,
    pub(crate) requests_per_s: f64,
    pub(crate) p99_ms: f64,
    pub(crate) resident_bytes: f64,
}

/// What a load tool counted, in a turn in which no request failed.
#[derive(Debug, PartialEq)]
struct Counts {
    requests: u64,
    seconds: f64,
    p99_ms: f64,
    bytes: Option<u64>,
}

/// The CPU time of a turn.
struct Usage {
    server: Duration,
    tool: Duration,
}

impl Workload {
    pub(crate) async fn prepare(self, server: &Server) -> Result<()> {
        match self {
            Self::Get(protocol, pattern) => {
                _ = fetch_all(server, protocol, pattern.preloaded()).await?
            }
            Self::Visit(visit) => {
                Visit { is_returning: false, ..visit }.check(server, CHECKED).await?
            }
            Self::WaitingPage => waiting::prepare(server).await?,
            Self::Query(_) => {}
        }
        self.check(server).await
    }

    pub(crate) async fn measure(self, server: &Server, turn: Duration) -> Result<Sample> {
        let before = server.origin.asked();
        let (counts, usage) = match self {
            Self::Get(Plain, pattern) => wrk::run(server, pattern, turn).await?,
            // Twice as long, so that the handshakes at its start weigh little.
            Self::Get(tls, pattern) => h2load::run(server, tls, pattern.draw(), 2 * turn).await?,
            Self::Visit(visit) => visit.run(server, turn).await?,
            Self::WaitingPage => waiting::run(server, turn).await?,
            Self::Query(site) => dnsperf::run(server, site, turn).await?,
        };
        let pattern = if let Self::Get(_, pattern) = self { pattern } else { Pattern::Hit(0) };
        pattern.check_origin(counts.requests, server.origin.asked() - before)?;
        let resident_bytes = server.processes.resident_bytes()? as f64;
        self.check(server).await?;
        Ok(Sample {
            cpu_us: usage.server.as_secs_f64() * 1e6 / counts.requests as f64,
            tool_cpu_us: usage.tool.as_secs_f64() * 1e6 / counts.requests as f64,
            bytes: counts.bytes.map(|bytes| bytes as f64 / counts.requests as f64),
            requests_per_s: counts.requests as f64 / counts.seconds,
            p99_ms: counts.p99_ms,
            resident_bytes,
        })
    }

    async fn check(self, server: &Server) -> Result<()> {
        match self {
            Self::Get(protocol, pattern) => {
                let objects = repeat_with(|| pattern.draw()).take(CHECKED);
                pattern.check_origin(CHECKED as u64, fetch_all(server, protocol, objects).await?)
            }
            Self::Visit(visit) => visit.check(server, CHECKED_VISITS).await,
            Self::WaitingPage => waiting::check(server).await,
            Self::Query(site) => {
                for _ in 0..CHECKED {
                    resolver::ask(server, site).await?;
                }
                Ok(())
            }
        }
    }
}

impl Pattern {
    /// Returns the objects that are fetched before the measuring starts.
    fn preloaded(self) -> impl Iterator<Item = Object> {
        let count = match self {
            Self::Hit(_) | Self::Pass(_) => 1,
            Self::Among(count) => count,
            Self::Miss(_) => FIRST_MISSES,
        };
        let model = self.draw();
        (0..count).map(move |number| Object { number, ..model })
    }

    fn draw(self) -> Object {
        match self {
            Self::Hit(bytes) => Object::cacheable(bytes, 0),
            Self::Among(count) => Object::cacheable(ONE_OF_MANY, rand::random_range(0..count)),
            // Lua's numbers are exact to 2^53.
            Self::Miss(bytes) => Object::cacheable(bytes, rand::random_range(0..1 << 52)),
            Self::Pass(bytes) => Object { is_cacheable: false, bytes, number: 0 },
        }
    }

    fn check_origin(self, answered: u64, asked: u64) -> Result<()> {
        let expected = match self {
            Self::Hit(_) | Self::Among(_) => 0..=0,
            // Each connection may have had a request under way when a turn ended.
            Self::Miss(_) | Self::Pass(_) => answered..=answered + CONNECTIONS,
        };
        ensure!(expected.contains(&asked), "{asked} of {answered} requests reached the origin");
        Ok(())
    }
}

/// Runs a tool to its end, or interrupts it after `turn`. Returns what it printed.
async fn run_tool(
    server: &Server,
    tool: Command,
    turn: Option<Duration>,
) -> Result<(String, Usage)> {
    let mut tool = tokio::process::Command::from(tool);
    let before = (server.processes.cpu_times(), ended_children_cpu()?);
    let child = tool.kill_on_drop(true).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    if let Some((turn, pid)) = turn.zip(child.id().and_then(|id| Pid::from_raw(id.cast_signed()))) {
        sleep(turn).await;
        kill_process(pid, Signal::INT)?;
    }
    let output = child.wait_with_output().await?;
    let (server, tool_cpu) =
        (server.processes.cpu_times().since(&before.0), ended_children_cpu()? - before.1);
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    ensure!(output.status.success(), "{:?} failed:\n{text}", tool.as_std().get_program());
    ensure!(!server.is_zero(), "this kernel keeps no CPU time in /proc/PID/schedstat");
    Ok((text, Usage { server, tool: tool_cpu }))
}

/// The rest of the line that starts with `label`.
fn line<'a>(output: &'a str, label: &str) -> Result<&'a str> {
    let rest = output.lines().find_map(|line| line.trim_start().strip_prefix(label));
    rest.map(str::trim).with_context(|| format!("no line starts with {label:?}"))
}

/// The first `N` words of that line that are numbers.
fn numbers<const N: usize>(output: &str, label: &str) -> Result<[f64; N]> {
    let words = line(output, label)?.split([' ', ',', '(', ')']);
    let numbers: Vec<_> = words.filter_map(|word| word.parse().ok()).collect();
    numbers.first_chunk().copied().with_context(|| format!("{label:?} has too few numbers"))
}

/// Checks that `bytes` fits the number of responses, allowing for some that were unfinished at the
/// end.
fn check_bytes(bytes: f64, responses: f64, each: RangeInclusive<usize>) -> Result<()> {
    let least = responses * *each.start() as f64;
    let most = (responses + CONNECTIONS as f64) * *each.end() as f64;
    ensure!(responses > 0.0, "no response came");
    ensure!((least..=most).contains(&bytes), "{responses} responses came to {bytes} bytes");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_hit_may_reach_the_origin_and_every_miss_must_once() {
        let passes = |pattern: Pattern| {
            [0, 1, 999, 1000, 1064, 2000].map(|asked| pattern.check_origin(1000, asked).is_ok())
        };
        assert_eq!(passes(Pattern::Among(5)), [true, false, false, false, false, false]);
        assert_eq!(passes(Pattern::Miss(5)), [false, false, false, true, true, false]);
    }
}
