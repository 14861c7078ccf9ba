//! The results: Markdown tables of medians for people, and every sample as CSV.

use std::fmt::{self, Display};
use std::path::Path;
use std::{fs, io};

use floodway_experiments::table::Table;

use crate::comparison::{Comparison, Measurements, Role, best_baseline};
use crate::memory::Reading;
use crate::sites::{self, Growth};
use crate::statistics::Spread;

const LINK_BYTES_PER_S: f64 = 100e6 / 8.0;
/// Ten times the sites may cost this many times as much.
const SITES_TARGET: f64 = 10.0;

pub(crate) struct Report {
    setting: String,
    targets: Markdown,
    visitors: Markdown,
    sites: Markdown,
    memory: Markdown,
    details: Markdown,
    samples: Table,
}

impl Report {
    pub(crate) fn new(setting: String) -> Self {
        Self {
            setting,
            targets: Markdown::new("Case|CPU, µs|Against|Its CPU, µs|Ratio (95%)|Target|Result"),
            visitors: Markdown::new(
                "Visit|Server|CPU, µs|On the wire|Visitors/s, one core|Visitors/s, 100 Mbit/s",
            ),
            sites: Markdown::new("CPU, ms|100 sites|1,000 sites|Ratio|Target|Result"),
            memory: Markdown::new("Memory|Resident|Target|Result"),
            details: Markdown::new("Case|Server|CPU, µs|Requests/s|p99, ms|Core busy|Memory"),
            samples: Table::new("case,server,round,measure,value"),
        }
    }

    pub(crate) fn add_comparison(
        &mut self,
        case: &str,
        comparison: &Comparison,
        measurements: &[Measurements],
    ) {
        let baseline = best_baseline(measurements);
        let subjects =
            measurements.iter().filter(|measured| measured.candidate.role == Role::Subject);
        for (index, subject) in subjects.enumerate() {
            let Spread { least, median, most } = subject.against(baseline);
            let variant =
                if index > 0 { format!(", {}", subject.candidate.name) } else { "".into() };
            self.targets.rows.push(vec![
                format!("{}{variant}", comparison.title),
                format!("{:.1}", subject.cpu_us()),
                baseline.candidate.name.into(),
                format!("{:.1}", baseline.cpu_us()),
                format!("{median:.2} ({least:.2} to {most:.2})"),
                format!("{:.2}", comparison.target),
                met_or_missed(median <= comparison.target),
            ]);
        }
        for measured in measurements {
            self.add_details(case, comparison.title, measured);
            self.add_visitors(comparison.title, measured);
        }
    }

    fn add_visitors(&mut self, title: &str, measured: &Measurements) {
        if measured.samples.iter().all(|sample| sample.bytes.is_some()) {
            let bytes = on_the_wire(measured.median(|it| it.bytes.unwrap_or_default()));
            self.visitors.rows.push(vec![
                title.into(),
                measured.candidate.name.into(),
                format!("{:.0}", measured.cpu_us()),
                size(bytes),
                format!("{:.0}", 1e6 / measured.cpu_us()),
                format!("{:.0}", LINK_BYTES_PER_S / bytes),
            ]);
        }
    }

    pub(crate) fn add_sites(&mut self, case: &str, results: &[Growth]) {
        for Growth { title, cpu_ms: cpu_ms @ [few, many] } in results {
            self.sites.rows.push(vec![
                title.to_string(),
                format!("{few:.1}"),
                format!("{many:.1}"),
                format!("{:.1}", many / few),
                format!("{SITES_TARGET}"),
                met_or_missed(many / few <= SITES_TARGET),
            ]);
            for (count, ms) in sites::COUNTS.iter().zip(cpu_ms) {
                let measure = format!("{title} ({count} sites; cpu_ms)");
                self.samples.row(&[&case, &"Floodway", &1, &measure, &format!("{ms:.3}")]);
            }
        }
    }

    fn add_details(&mut self, case: &str, title: &str, measured: &Measurements) {
        self.details.rows.push(vec![
            title.into(),
            measured.candidate.name.into(),
            format!("{:.1}", measured.cpu_us()),
            format!("{:.0}", measured.median(|it| it.requests_per_s)),
            format!("{:.2}", measured.median(|it| it.p99_ms)),
            format!("{:.0}%", measured.median(|it| it.cpu_us * it.requests_per_s / 1e4)),
            size(measured.median(|it| it.resident_bytes)),
        ]);
        for (round, sample) in (1..).zip(&measured.samples) {
            for (measure, value) in [
                ("cpu_us", format!("{:.3}", sample.cpu_us)),
                ("requests_per_s", format!("{:.0}", sample.requests_per_s)),
                ("p99_ms", format!("{:.3}", sample.p99_ms)),
                ("resident_bytes", format!("{:.0}", sample.resident_bytes)),
            ] {
                self.samples.row(&[&case, &measured.candidate.name, &round, &measure, &value]);
            }
        }
    }

    pub(crate) fn add_memory(&mut self, case: &str, readings: &[Reading]) {
        for Reading { title, bytes, limit } in readings {
            let (resident, target) = (size(*bytes as f64), size(*limit as f64));
            self.memory.rows.push(vec![
                title.clone(),
                resident,
                target,
                met_or_missed(bytes < limit),
            ]);
            self.samples.row(&[&case, &"Floodway", &1, &format!("{title} (bytes)"), bytes]);
        }
    }

    pub(crate) fn save(&self, folder: &Path) -> io::Result<()> {
        fs::write(folder.join("bench.md"), self.to_string())?;
        fs::write(folder.join("bench.csv"), self.samples.to_string())
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for table in [&self.targets, &self.visitors, &self.sites, &self.memory, &self.details] {
            if table.rows.len() > 1 {
                writeln!(f, "{table}")?;
            }
        }
        writeln!(f, "{}", self.setting)
    }
}

/// Adds what Ethernet, IPv4 and TCP with timestamps take: 90 bytes for each 1,448 of payload.
fn on_the_wire(payload: f64) -> f64 {
    payload + (payload / 1448.0).ceil() * 90.0
}

fn met_or_missed(is_met: bool) -> String {
    if is_met { "met" } else { "missed" }.into()
}

fn size(bytes: f64) -> String {
    if bytes < 1e6 { format!("{:.1} KB", bytes / 1e3) } else { format!("{:.1} MB", bytes / 1e6) }
}

/// Padded, so that it reads on a terminal too. The first row is the header.
struct Markdown {
    rows: Vec<Vec<String>>,
}

impl Markdown {
    fn new(header: &str) -> Self {
        Self { rows: vec![header.split('|').map(String::from).collect()] }
    }
}

impl Display for Markdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |at: usize| self.rows.iter().map(|row| row[at].chars().count()).max();
        let widths: Vec<_> = (0..self.rows[0].len()).filter_map(width).collect();
        let rule = widths.iter().map(|&width| "-".repeat(width)).collect();
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            for (cell, width) in row.iter().zip(&widths) {
                write!(f, "| {cell:width$} ")?;
            }
            writeln!(f, "|")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_has_only_the_tables_with_rows_and_says_what_was_missed() {
        let mut report = Report::new("Machine: none.".into());
        let reading = |title: &str, bytes, limit| Reading { title: title.into(), bytes, limit };
        report.add_memory("idle", &[reading("Idle", 9_500_000, 20_000_000)]);
        report.add_memory("idle", &[reading("Each", 20_000, 20_000)]);
        assert_eq!(
            report.to_string(),
            "| Memory | Resident | Target  | Result |\n\
             | ------ | -------- | ------- | ------ |\n\
             | Idle   | 9.5 MB   | 20.0 MB | met    |\n\
             | Each   | 20.0 KB  | 20.0 KB | missed |\n\
             \n\
             Machine: none.\n"
        );
    }
}
