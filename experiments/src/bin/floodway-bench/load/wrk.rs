//! Plain HTTP/1.1 load, from wrk.

use std::fs;
use std::ops::RangeInclusive;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Counts, Pattern, Usage, check_bytes, numbers, run_tool};
use crate::environment::SITE;
use crate::machine::pinned;
use crate::server::Server;
use crate::visitor::{CONNECTIONS, Protocol, with_usual_fields};

/// The sizes that the waiting page may have, with its head.
const WAITING_PAGE: RangeInclusive<usize> = 900..=1500;

pub(super) async fn run(
    server: &Server,
    pattern: Pattern,
    turn: Duration,
) -> Result<(Counts, Usage)> {
    let object = pattern.draw();
    let mut wrk = wrk(server, &object.path(), &[])?;
    match pattern {
        Pattern::Hit(_) | Pattern::Pass(_) => &mut wrk,
        Pattern::Among(count) => wrk.args(["among", &count.to_string()]),
        Pattern::Miss(_) => wrk.args(["from", &object.number.to_string()]),
    };
    let (output, usage) = run_tool(server, wrk, Some(turn)).await?;
    Ok((read(&output, object.bytes).with_context(|| format!("wrk said:\n{output}"))?, usage))
}

/// Every response must be the waiting page, which wrk counts as a failure.
pub(super) async fn run_refused(
    server: &Server,
    path: &str,
    fields: &[(&str, &str)],
    turn: Duration,
) -> Result<(Counts, Usage)> {
    let (output, usage) = run_tool(server, wrk(server, path, fields)?, Some(turn)).await?;
    let counts = read_summary(&output, true, WAITING_PAGE);
    Ok((counts.with_context(|| format!("wrk said:\n{output}"))?, usage))
}

/// wrk's own duration is in whole seconds, so it runs until it is interrupted.
fn wrk(server: &Server, path: &str, fields: &[(&str, &str)]) -> Result<Command> {
    let script = server.file("wrk.lua");
    fs::write(&script, include_str!("../templates/wrk.lua"))?;
    let mut wrk = pinned(&server.load_cores, "wrk");
    wrk.args(["--timeout=10", "--duration=1h", "--script"]).arg(script);
    wrk.arg(format!("--threads={}", server.threads()));
    wrk.arg(format!("--connections={}", server.threads() * CONNECTIONS));
    for (name, value) in [("Host", SITE)].into_iter().chain(with_usual_fields(fields)) {
        wrk.arg(format!("--header={name}: {value}"));
    }
    wrk.arg(format!("http://{}{path}", server.web_address(Protocol::Plain)));
    Ok(wrk)
}

fn read(output: &str, body: usize) -> Result<Counts> {
    // wrk counts the heads too, and the origin's fields alone come to 200 bytes.
    read_summary(output, false, body + 200..=body + 500)
}

fn read_summary(output: &str, are_refused: bool, each: RangeInclusive<usize>) -> Result<Counts> {
    let [requests, bytes, failed, us, p99_us] = numbers(output, "summary:")?;
    ensure!(failed == if are_refused { requests } else { 0.0 }, "{failed} requests failed");
    check_bytes(bytes, requests, each)?;
    Ok(Counts { requests: requests as u64, seconds: us / 1e6, p99_ms: p99_us / 1e3, bytes: None })
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "Requests/sec:  50000.00\nTransfer/sec:     61.99MB\n\
        summary: 100000 requests, 130000000 bytes, 0 failed, 2000000 us, 1500 p99\n";

    #[test]
    fn the_scripts_line_is_read() {
        let counts = Counts { requests: 100_000, seconds: 2.0, p99_ms: 1.5, bytes: None };
        assert_eq!(read(OUTPUT, 1000).unwrap(), counts);
    }

    #[test]
    fn a_failure_a_wrong_size_or_silence_spoils_the_turn() {
        assert!(read(&OUTPUT.replace("0 failed", "1 failed"), 1000).is_err());
        assert!(read(OUTPUT, 100).is_err() && read(OUTPUT, 2000).is_err());
        assert!(read("summary: 0 requests, 0 bytes, 0 failed, 2000000 us, 0 p99", 1000).is_err());
        assert!(read("unable to connect", 1000).is_err());
    }
}
