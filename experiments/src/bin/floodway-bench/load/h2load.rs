//! Load over TLS, from h2load, which unlike wrk chooses the cipher and says what was agreed.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Counts, Usage, check_bytes, line, numbers, run_tool};
use crate::environment::SITE;
use crate::machine::command;
use crate::origin::Object;
use crate::server::Server;
use crate::statistics::p99;
use crate::visitor::{CONNECTIONS, FIELDS, Protocol};

/// The first choice of browsers.
const CIPHER: &str = "TLS_AES_128_GCM_SHA256";

pub(super) async fn run(
    server: &Server,
    protocol: Protocol,
    object: Object,
    turn: Duration,
) -> Result<(Counts, Usage)> {
    let log = server.file("h2load.log");
    // Empties the log, since h2load would append to that of the last turn.
    fs::write(&log, "")?;
    let mut h2load = command("h2load");
    h2load.args([format!("--clients={CONNECTIONS}"), format!("--duration={}ms", turn.as_millis())]);
    h2load.args(["--groups=X25519", "--tls13-ciphers", CIPHER, "--log-file"]).arg(&log);
    match protocol {
        Protocol::Http2(streams) => h2load.arg(format!("--max-concurrent-streams={streams}")),
        _ => h2load.arg("--h1"),
    };
    h2load.args(FIELDS.map(|(name, value)| format!("--header={name}: {value}")));
    h2load.arg(format!("--connect-to={}", server.web_address(protocol)));
    h2load.arg(format!("https://{SITE}{}", object.path()));
    let (output, usage) = run_tool(server, h2load, None).await?;
    let requests = read(&output, protocol, object.bytes);
    let requests = requests.with_context(|| format!("h2load said:\n{output}"))?;
    let p99_ms = read_log(&fs::read_to_string(log)?)?;
    Ok((Counts { requests, seconds: turn.as_secs_f64(), p99_ms, bytes: None }, usage))
}

fn read(output: &str, protocol: Protocol, body: usize) -> Result<u64> {
    for (label, wanted) in [
        ("TLS Protocol:", "TLSv1.3"),
        ("Cipher:", CIPHER),
        ("Application protocol:", protocol.alpn()),
    ] {
        ensure!(line(output, label)? == wanted, "the connection did not use {wanted}");
    }
    let [_total, _started, _done, succeeded, failed] = numbers(output, "requests:")?;
    ensure!(failed == 0.0, "{failed} requests failed");
    let [_total, _heads, bodies] = numbers(output, "traffic:")?;
    check_bytes(bodies, succeeded, body..=body)?;
    Ok(succeeded as u64)
}

/// The 99th percentile in milliseconds. A line is a request's start, status and microseconds.
fn read_log(log: &str) -> Result<f64> {
    let ms = |line: &str| match line.split('\t').collect::<Vec<_>>()[..] {
        [_, "200", us, ..] => Ok(us.parse::<f64>()? / 1e3),
        _ => bail!("h2load logged {line:?}"),
    };
    ensure!(!log.is_empty(), "h2load logged nothing");
    Ok(p99(log.lines().map(ms).collect::<Result<Vec<_>>>()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const OUTPUT: &str = "\
TLS Protocol: TLSv1.3
Cipher: TLS_AES_128_GCM_SHA256
Application protocol: h2
requests: 900 total, 964 started, 900 done, 900 succeeded, 0 failed, 0 errored, 0 timeout
traffic: 1.01MB (1060000) total, 136.72KB (140000) headers (space savings 28.10%), 880.86KB (902000) data
";

    #[test]
    fn only_finished_requests_count() {
        assert_eq!(read(OUTPUT, Protocol::Http2(1), 1000).unwrap(), 900);
    }

    #[test]
    fn another_cipher_protocol_or_size_or_a_failure_spoils_the_turn() {
        for (right, wrong) in [("128", "256"), ("v1.3", "v1.2"), ("0 failed", "2 failed")] {
            assert!(read(&OUTPUT.replace(right, wrong), Protocol::Http2(1), 1000).is_err());
        }
        assert!(read(OUTPUT, Protocol::Tls, 1000).is_err());
        assert!(read(OUTPUT, Protocol::Http2(1), 1003).is_err());
    }

    #[test]
    fn the_log_gives_the_latency_if_every_status_is_200() {
        assert_eq!(read_log("17\t200\t2500\n18\t200\t900\n").unwrap(), 2.5);
        assert!(read_log("17\t200\t2500\n18\t307\t900\n").is_err());
    }
}
