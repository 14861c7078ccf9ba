//! The live timeline: a row for each second of a run, and a line for each event.

use std::io;
use std::time::Duration;

use super::screen::{BAD, EVENT, FAINT, GOOD, PLAIN, POOL, Screen, paint};
use crate::cli::demo::crowd::schedule::PEAK;
use crate::cli::demo::crowd::visitor::Visit;
use crate::cli::demo::origin::Origin;
use crate::cli::demo::pool::Pool;
use crate::cli::demo::pool::layout::{Node, PROXIES, SHIELD};
use crate::cli::demo::report::share;

/// The bar's width: enough for the crowd at its peak, and one column for random variation.
const BAR: usize = 14;
const REQUESTS_PER_COLUMN: f64 = PEAK / (BAR - 1) as f64;

pub(crate) struct Timeline<'a> {
    screen: &'a mut Screen,
    origin: &'a Origin,
    /// How many requests the origin had received at the last row.
    counted: usize,
}

impl<'a> Timeline<'a> {
    pub(crate) fn without_pool(screen: &'a mut Screen, origin: &'a Origin) -> io::Result<Self> {
        Self::with_headings(screen, origin, "state")
    }

    pub(crate) fn with_pool(screen: &'a mut Screen, origin: &'a Origin) -> io::Result<Self> {
        let proxies = PROXIES.map(|node| format!("{:>6}", node.name)).concat();
        Self::with_headings(screen, origin, &format!("{:<9}{:>6}{proxies}", "state", SHIELD.name))
    }

    fn with_headings(screen: &'a mut Screen, origin: &'a Origin, more: &str) -> io::Result<Self> {
        let headings = format!("time  {:<1$} failed origin  {more}", "requests", BAR + 4);
        screen.line(format_args!("\n{}", paint(FAINT, headings)))?;
        Ok(Self { screen, origin, counted: 0 })
    }

    pub(crate) fn row_without_pool(&mut self, second: u64, visits: &[Visit]) -> io::Result<()> {
        let state = match self.origin.waiting() {
            0 => paint(GOOD, "keeping up".to_owned()),
            waiting => paint(BAD, format!("{waiting} waiting for a worker")),
        };
        self.row(second, visits, &state.to_string())
    }

    pub(crate) fn row_with_pool(
        &mut self,
        second: u64,
        visits: &[Visit],
        diverted: bool,
        pool: &Pool,
    ) -> io::Result<()> {
        let state = if diverted { paint(POOL, "diverted") } else { paint(GOOD, "direct") };
        let cell = |node: Node, style| {
            let cell = match share(visits, pool.layout.ip(node)) {
                Some(share) if share > 0.0 => paint(style, format!("{:.0}%", share * 100.0)),
                _ if pool.is_running(node) => paint(FAINT, "·".to_owned()),
                _ => paint(BAD, "dead".to_owned()),
            };
            format!("{cell:>6}")
        };
        let (shield, proxies) = (cell(SHIELD, PLAIN), PROXIES.map(|node| cell(node, POOL)));
        self.row(second, visits, &format!("{state:<9}{shield}{}", proxies.concat()))
    }

    pub(crate) fn event(&mut self, at: Duration, text: &str) -> io::Result<()> {
        self.screen.line(paint(EVENT, format!("      ▸ {:.1} s  {text}", at.as_secs_f64())))
    }

    fn row(&mut self, second: u64, visits: &[Visit], more: &str) -> io::Result<()> {
        let requests = visits.len();
        let failed = visits.iter().filter(|visit| visit.server().is_none()).count();
        let before = std::mem::replace(&mut self.counted, self.origin.requests());
        let (served_bar, failed_bar) = bar(requests - failed, failed);
        let rest = BAR - served_bar.chars().count();
        self.screen.line(format_args!(
            "{:>4} {requests:>4} {}{:<rest$} {:>6} {:>6}  {more}",
            paint(FAINT, format!("{second} s")),
            paint(GOOD, served_bar),
            paint(BAD, failed_bar),
            paint(if failed == 0 { FAINT } else { BAD }, failed),
            self.counted - before,
        ))
    }
}

/// The served and the failed part of a bar. They differ without colour too, and neither is ever
/// rounded away.
fn bar(served: usize, failed: usize) -> (String, String) {
    let scale = REQUESTS_PER_COLUMN.max((served + failed) as f64 / BAR as f64);
    let columns = |count: usize| (count as f64 / scale).round() as usize;
    let failed_columns = columns(failed).clamp(failed.min(1), BAR - served.min(1));
    let served_bar = match columns(served).min(BAR - failed_columns) {
        0 => "▏".repeat(served.min(1)),
        columns => "█".repeat(columns),
    };
    (served_bar, "░".repeat(failed_columns))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_keeps_to_its_columns_and_hides_no_failure() {
        let counts = [0, 1, 30, 31, 400, 431, 800, 5000];
        for (served, failed) in counts.into_iter().flat_map(|a| counts.map(|b| (a, b))) {
            let (good, bad) = bar(served, failed);
            assert!(good.chars().count() + bad.chars().count() <= BAR, "{served}, {failed}");
            assert_eq!((good.is_empty(), bad.is_empty()), (served == 0, failed == 0));
        }
    }
}
