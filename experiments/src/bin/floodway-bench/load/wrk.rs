//! Plain HTTP/1.1 load, from wrk.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Counts, Pattern, check_bytes, numbers, run_tool};
use crate::machine::command;
use crate::server::{SITE, Server};
use crate::visitor::{CONNECTIONS, FIELDS, Protocol};

pub(super) async fn run(
    server: &Server,
    pattern: Pattern,
    seconds: u32,
) -> Result<(Counts, Duration)> {
    let (object, script) = (pattern.draw(), server.file("wrk.lua"));
    fs::write(&script, include_str!("../templates/wrk.lua"))?;
    let mut wrk = command("wrk");
    wrk.args(["--threads=1", "--timeout=10", "--script"]).arg(script);
    wrk.args([format!("--connections={CONNECTIONS}"), format!("--duration={seconds}")]);
    for (name, value) in [("Host", SITE)].into_iter().chain(FIELDS) {
        wrk.arg(format!("--header={name}: {value}"));
    }
    wrk.arg(format!("http://{}{}", server.web_address(Protocol::Plain), object.path()));
    match pattern {
        Pattern::Hit(_) | Pattern::Pass(_) => &mut wrk,
        Pattern::Among(count) => wrk.args(["among", &count.to_string()]),
        Pattern::Miss(_) => wrk.args(["from", &object.number.to_string()]),
    };
    let (output, cpu) = run_tool(server, wrk).await?;
    Ok((read(&output, object.bytes).with_context(|| format!("wrk said:\n{output}"))?, cpu))
}

fn read(output: &str, body: usize) -> Result<Counts> {
    let [requests, bytes, failed, us, p99_us] = numbers(output, "summary:")?;
    ensure!(failed == 0.0, "{failed} requests failed");
    // wrk counts the heads too, and the origin's fields alone come to 200 bytes.
    check_bytes(bytes, requests, body + 200..=body + 500)?;
    Ok(Counts { requests: requests as u64, seconds: us / 1e6, p99_ms: p99_us / 1e3 })
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "Requests/sec:  50000.00\nTransfer/sec:     61.99MB\n\
        summary: 100000 requests, 130000000 bytes, 0 failed, 2000000 us, 1500 p99\n";

    #[test]
    fn the_scripts_line_is_read() {
        let counts = Counts { requests: 100_000, seconds: 2.0, p99_ms: 1.5 };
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
