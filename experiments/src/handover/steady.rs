//! `handover`: Ito's experiment 1. Demand is steady, and more and more of the proxies are busy.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use super::demand::{Demand, PROXIES};
use super::pool::{Setting, simulate};
use super::tally::{Tally, mean};
use super::{FOREIGN_RATES, POLICIES, seeds};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::sweep::sweep;
use crate::table::Table;

/// The seconds that count. Queues start empty, so the first seconds are left out.
const MEASURED: Range<u64> = 10..50;
const OVERHEADS_MS: [u64; 2] = [5, 0];

#[derive(Clone, Copy)]
struct Case {
    policy: usize,
    busy: usize,
    foreign: u32,
    overhead_ms: u64,
}

struct CaseResult {
    case: Case,
    measured: Range<u64>,
    runs: Vec<Tally>,
}

pub fn run(seed: u64) -> Findings {
    compare(seed, 0..=PROXIES, MEASURED)
}

fn compare(seed: u64, loads: RangeInclusive<usize>, measured: Range<u64>) -> Findings {
    let mut cases = Vec::new();
    for (foreign, overhead_ms) in conditions() {
        for busy in loads.clone() {
            cases.extend((0..POLICIES.len()).map(|policy| Case {
                policy,
                busy,
                foreign,
                overhead_ms,
            }));
        }
    }
    let results = sweep(&cases, |case| case.run(seed, measured.clone()));
    let rows = conditions().map(|condition| row(&results, condition)).collect();
    let figure = Figure { title: "Hand-over among ten proxies".into(), rows };
    Findings { table: table(&results), figure }
}

fn conditions() -> impl Iterator<Item = (u32, u64)> {
    FOREIGN_RATES.into_iter().flat_map(|foreign| OVERHEADS_MS.map(|overhead| (foreign, overhead)))
}

impl Case {
    fn demand(self) -> Demand {
        Demand::steady(self.busy, self.foreign)
    }

    fn run(self, seed: u64, measured: Range<u64>) -> CaseResult {
        let (policy, overhead) = (POLICIES[self.policy].1, Duration::from_millis(self.overhead_ms));
        let setting = Setting { policy, demand: self.demand(), overhead };
        let runs = seeds(seed).map(|seed| simulate(setting, seed, measured.clone())).collect();
        CaseResult { case: self, measured, runs }
    }
}

impl CaseResult {
    fn rate(&self) -> f64 {
        mean(&self.runs, |run| run.rate(self.measured.clone()))
    }

    fn wait_ms(&self, percent: usize) -> f64 {
        mean(&self.runs, |run| run.wait_ms(percent))
    }

    fn messages(&self) -> f64 {
        mean(&self.runs, |run| run.per_response(run.messages))
    }

    fn total(&self, count: fn(&Tally) -> usize) -> usize {
        self.runs.iter().map(count).sum()
    }
}

/// Figures are means of the runs, except for extremes, and for counts of messages, which are totals.
fn table(results: &[CaseResult]) -> Table {
    let mut table = Table::new(
        "policy,busy,foreign_per_s,overhead_ms,responses_per_s,wait_ms_p50,messages_per_response,\
         limit_per_s,responses_per_s_min,responses_per_s_max,wait_ms_p99,moved_per_response,\
         gossip_per_response,requests,rejects,requests_with_nobody_heavy,nobody_heavy_for_ms_max",
    )
    .with_details_from("limit_per_s");
    for result @ CaseResult { case, measured, runs } in results {
        let rates = || runs.iter().map(|run| run.rate(measured.clone()));
        let longest_calm = runs.iter().map(|run| run.longest_calm).max().unwrap_or_default();
        table.row(&[
            &POLICIES[case.policy].0,
            &case.busy,
            &case.foreign,
            &case.overhead_ms,
            &format_args!("{:.1}", result.rate()),
            &format_args!("{:.1}", result.wait_ms(50)),
            &format_args!("{:.3}", result.messages()),
            &case.demand().limit(0.0),
            &format_args!("{:.1}", rates().fold(f64::INFINITY, f64::min)),
            &format_args!("{:.1}", rates().fold(0.0, f64::max)),
            &format_args!("{:.1}", result.wait_ms(99)),
            &format_args!("{:.3}", mean(runs, |run| run.per_response(run.moved))),
            &format_args!("{:.2}", mean(runs, |run| run.per_response(run.gossip))),
            &result.total(|run| run.requests),
            &result.total(|run| run.rejects),
            &result.total(|run| run.calm_requests),
            &format_args!("{:.1}", 1000.0 * longest_calm.as_secs_f64()),
        ]);
    }
    table
}

fn row(results: &[CaseResult], (foreign, overhead_ms): (u32, u64)) -> Row {
    let panel = |title: &str, y, figure: fn(&CaseResult) -> f64| {
        let line = |policy: usize| {
            let own = results.iter().filter(|CaseResult { case, .. }| {
                (case.policy, case.foreign, case.overhead_ms) == (policy, foreign, overhead_ms)
            });
            Series::new(POLICIES[policy].0, own.map(|it| (it.case.busy as f64, figure(it))))
        };
        let series = (0..POLICIES.len()).map(line).collect();
        Panel { title: title.into(), x: Axis::linear("Busy proxies"), y, series }
    };
    let mut panels = vec![
        panel("Throughput", Axis::linear("Responses per second"), CaseResult::rate),
        // The median would hide the queues of a few busy proxies.
        panel("Waiting", Axis::log("99th percentile (ms)").reaching(10.0), |it| it.wait_ms(99)),
        panel(
            "Hand-over messages",
            Axis::linear("Per response").reaching(10.0),
            CaseResult::messages,
        ),
    ];
    let limit = |busy| (busy as f64, Demand::steady(busy, foreign).limit(0.0));
    panels[0].series.push(Series::new("limit", (0..=PROXIES).map(limit)));
    Row { title: format!("{foreign} foreign tasks/s, {overhead_ms} ms a message"), panels }
}

#[cfg(test)]
mod tests {
    use floodway_overlay::roster::HandoverPolicy;

    use super::*;

    /// Ten seconds of the targets' setting.
    fn run(policy: HandoverPolicy, busy: usize) -> Tally {
        let (demand, overhead) = (Demand::steady(busy, 25), Duration::from_millis(5));
        simulate(Setting { policy, demand, overhead }, 1, 5..15)
    }

    fn at_every_load(check: impl Fn(usize) + Sync) {
        sweep(&Vec::from_iter(0..=PROXIES), |&busy| check(busy));
    }

    #[test]
    fn adaptive_is_within_two_percent_of_the_better_of_sender_and_receiver() {
        at_every_load(|busy| {
            let [sender, receiver, adaptive] =
                [HandoverPolicy::Sender, HandoverPolicy::Receiver, HandoverPolicy::Adaptive]
                    .map(|policy| run(policy, busy).responses());
            let better = sender.max(receiver);
            assert!(100 * adaptive >= 98 * better, "{busy} busy: {adaptive} against {better}");
        });
    }

    #[test]
    fn adaptive_reaches_ninety_five_percent_of_the_limit() {
        at_every_load(|busy| {
            // Such a short run gets noticeably more or fewer visits than the mean.
            let visits = Demand::steady(busy, 25).visits(1, Duration::from_secs(15));
            let asked = visits.iter().filter(|visit| visit.after.as_secs() >= 5).count();
            let (served, limit) =
                (run(HandoverPolicy::Adaptive, busy).responses(), asked.min(2000));
            assert!(100 * served >= 95 * limit, "{busy} busy: {served} of {limit}");
        });
    }

    #[test]
    fn adaptive_sends_no_request_once_it_can_know_that_nobody_is_heavy() {
        // Gossip pauses for 10 ms, may wait behind a message or two, and then travels.
        let news_time = Duration::from_millis(21);
        at_every_load(|busy| {
            let Tally { requests, longest_calm, .. } = run(HandoverPolicy::Adaptive, busy);
            assert!(longest_calm <= news_time, "{busy} busy: a Request after {longest_calm:?}");
            assert_eq!(requests == 0, busy == 0 || busy == PROXIES, "{busy} busy: {requests}");
        });
    }

    #[test]
    fn the_same_seed_gives_the_same_bytes_and_another_does_not() {
        let [first, again, other] = [1, 1, 2].map(|seed| {
            let findings = compare(seed, 3..=3, 0..1);
            (findings.render().unwrap(), findings.table.in_detail().unwrap().to_string())
        });
        assert_eq!(first, again);
        assert_ne!(first.0[0], other.0[0]);
    }
}
