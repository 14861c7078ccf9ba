//! DNS load over UDP, from dnsperf.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Counts, Usage, line, numbers, run_tool};
use crate::machine::command;
use crate::resolver::{self, Site};
use crate::server::Server;
use crate::statistics::p99;

const SPELLINGS: usize = 5000;
const IN_FLIGHT: &str = "64";

pub(super) async fn run(server: &Server, site: Site, turn: Duration) -> Result<(Counts, Usage)> {
    let (queries, address) = (server.file("queries"), server.dns_address());
    let lines = (0..SPELLINGS).map(|_| format!("{} A\n", site.in_random_case()));
    fs::write(&queries, lines.collect::<String>())?;
    let dnsperf = |arguments: &[&str]| {
        let mut dnsperf = command("dnsperf");
        dnsperf.args(["-s", &address.ip().to_string(), "-p", &address.port().to_string()]);
        // With EDNS, as resolvers ask.
        dnsperf.args(["-e", "-q", IN_FLIGHT, "-d"]).arg(&queries).args(arguments);
        dnsperf
    };
    let length = resolver::ask(server, site).await?;
    let (output, usage) =
        run_tool(server, dnsperf(&["-l", &turn.as_secs_f64().to_string()]), None).await?;
    let (requests, seconds) =
        read(&output, length).with_context(|| format!("dnsperf said:\n{output}"))?;
    // A percentile needs a line of output for each query. Printing those would slow the load, so
    // this is a separate run.
    let (verbose, _) = run_tool(server, dnsperf(&["-v", "-n", "1"]), None).await?;
    Ok((Counts { requests, seconds, p99_ms: read_latencies(&verbose)?, bytes: None }, usage))
}

/// Returns how many queries were answered, and in how many seconds.
fn read(output: &str, length: usize) -> Result<(u64, f64)> {
    let [sent] = numbers(output, "Queries sent:")?;
    let all_well = format!("NOERROR {sent} (100.00%)");
    ensure!(line(output, "Response codes:")? == all_well, "some were lost or refused");
    let [_query, answer] = numbers(output, "Average packet size:")?;
    ensure!(answer == length as f64, "the right answer has {length} bytes");
    let [seconds] = numbers(output, "Run time (s):")?;
    Ok((sent as u64, seconds))
}

/// The 99th percentile in milliseconds.
fn read_latencies(output: &str) -> Result<f64> {
    let answers = output.lines().filter_map(|line| line.strip_prefix("> NOERROR "));
    let seconds: Vec<_> = answers.filter_map(|it| it.rsplit(' ').next()?.parse().ok()).collect();
    ensure!(seconds.len() == SPELLINGS, "{} of {SPELLINGS} queries were answered", seconds.len());
    Ok(p99(seconds) * 1e3)
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "\
  Queries sent:         250000
  Queries completed:    250000 (100.00%)
  Queries lost:         0 (0.00%)

  Response codes:       NOERROR 250000 (100.00%)
  Average packet size:  request 45, response 61
  Run time (s):         2.000412
";

    #[test]
    fn the_statistics_are_read() {
        assert_eq!(read(OUTPUT, 61).unwrap(), (250_000, 2.000412));
    }

    #[test]
    fn one_loss_or_refusal_or_another_length_spoils_the_turn() {
        for codes in ["NOERROR 249999 (100.00%)", "NOERROR 249999 (100.00%), REFUSED 1 (0.00%)"] {
            assert!(read(&OUTPUT.replace("NOERROR 250000 (100.00%)", codes), 61).is_err());
        }
        assert!(read(OUTPUT, 109).is_err());
    }

    #[test]
    fn latencies_need_every_query_answered() {
        let answered = "> NOERROR wWw.exAmple.test A 0.000250\n".repeat(SPELLINGS);
        assert_eq!(read_latencies(&answered).unwrap(), 0.25);
        assert!(read_latencies(&answered.replacen("NOERROR", "T", 1)).is_err());
    }
}
