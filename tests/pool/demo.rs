//! `floodway demo` shows what the README says that it shows, and leaves nothing behind.

use std::fs;
use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::kit::{PoolSlot, Process, binary, until};

/// Starts a demo that has only the 1,024 descriptors that many shells give.
fn demo(flags: &[&str], temp: &TempDir) -> Process {
    let mut shell = Command::new("sh");
    shell.args(["-c", r#"ulimit -n 1024 && exec "$@""#, "sh", &binary(), "demo"]).args(flags);
    Process::spawn(
        shell.env("TMPDIR", temp.path()).env_remove("CLICOLOR_FORCE").stdout(Stdio::piped()),
    )
}

/// How many live processes were given a path in `temp`.
fn nodes_in(temp: &TempDir) -> io::Result<usize> {
    let folder = temp.path().to_string_lossy();
    let commands = fs::read_dir("/proc")?.flatten().map(|entry| entry.path().join("cmdline"));
    Ok(commands.flat_map(fs::read_to_string).filter(|command| command.contains(&*folder)).count())
}

#[test]
fn a_crowd_that_swamps_the_bare_origin_is_served_in_full_by_the_pool() {
    let (_slot, temp) = (PoolSlot::wait(), TempDir::new().unwrap());
    let mut demo = demo(&["--json"], &temp);
    let report: Value = serde_json::from_reader(demo.0.stdout.take().unwrap()).unwrap();
    assert!(demo.wait().success());
    println!("{report:#}");
    let [without, with] = ["without", "with"].map(|run| {
        let run = &report[run];
        move |figure: &str| run[figure].as_f64().unwrap_or_else(|| panic!("no {figure}"))
    });

    assert!(with("requests") >= 5000.0 && with("requests") == without("requests"));
    assert!(without("failed") > without("requests") / 4.0);
    assert_eq!(with("failed"), 0.0);
    assert!(with("origin_requests") <= with("requests") / 100.0);
    assert!(with("shield_share_after_ttl") < 0.1);
    assert!(with("diverted_at_s") < with("released_at_s"));
    assert!(with("retried") > 0.0, "no visitor met the killed proxy");
    let [without, with] = ["without", "with"].map(|run| &report["sign_in"][run]);
    assert!(without["interrupted"].as_u64() > Some(0) && with["waited_in_line"].as_u64() > Some(0));
    assert!(with["finished"] == with["visitors"] && with["met_error"] == 0);
    assert_eq!((nodes_in(&temp).unwrap(), fs::read_dir(&temp).unwrap().count()), (0, 0));
}

#[test]
fn demos_run_side_by_side_and_their_nodes_end_with_them_however_they_end() {
    let (_slot, temps) = (PoolSlot::wait(), [(); 2].map(|()| TempDir::new().unwrap()));
    let mut demos = temps.each_ref().map(|temp| demo(&[], temp));

    for ((demo, temp), signal) in demos.iter_mut().zip(&temps).zip([Signal::INT, Signal::KILL]) {
        let lines = BufReader::new(demo.0.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let plain = |line: &String| assert!(line.chars().count() < 80 && !line.contains('\x1b'));
        lines.inspect(plain).find(|line| line.contains(" direct ")).expect("no pool was shown");
        assert_eq!(nodes_in(temp).unwrap(), 6);

        demo.signal(signal);
        assert!(!demo.wait().success());
        until("the nodes have ended", || nodes_in(temp).unwrap() == 0);
    }
    assert_eq!(fs::read_dir(&temps[0]).unwrap().count(), 0, "Ctrl-C left the folder");
}
