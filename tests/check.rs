//! `floodway check` as a shell sees it: what goes to which stream, and the exit status.

use std::process::{Command, Output};
use std::{fs, io};

use tempfile::TempDir;

const POOL: &str = "\
secret_file: pool.secret
nodes:
  home: {address: 192.0.2.10, roles: [monitor]}
  kyoto: {address: 198.51.100.7, roles: [dns, proxy]}
sites:
  www.example.org: {origin: 'http://127.0.0.1:8080', monitor: {node: home}}
";

fn folder_with(name: &str, pool: &str) -> io::Result<TempDir> {
    let folder = TempDir::new()?;
    fs::write(folder.path().join(name), pool)?;
    fs::write(folder.path().join("pool.secret"), [b'x'; 32])?;
    Ok(folder)
}

fn check(folder: &TempDir) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_floodway"));
    command.arg("check").current_dir(folder).env_remove("FLOODWAY_CONFIG");
    command
}

fn errors(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn a_sound_pool_is_summarised() {
    let output = check(&folder_with("floodway.yaml", POOL).unwrap()).output().unwrap();
    let summary = "\
floodway.yaml is valid.

Nodes
  home   monitor     192.0.2.10
  kyoto  dns, proxy  198.51.100.7

Sites
  www.example.org
    served over http, from http://127.0.0.1:8080
    shielded by home, direct at 192.0.2.10
    diverts above 100 requests/s over 5s
    or above 2s of latency, an error ratio of 0.5, 32 requests in flight
    or when probes of / fail
    releases under 25 requests/s over 5m
";
    assert_eq!(output.status.code(), Some(0));
    assert_eq!(String::from_utf8(output.stdout).unwrap(), summary);
}

#[test]
fn a_bad_or_missing_pool_file_and_bad_usage_exit_with_2() {
    let folder = folder_with("floodway.yaml", &POOL.replace("proxy", "proxi")).unwrap();
    for (args, told) in [
        (&[][..], "floodway.yaml:4: "),
        (&["-c", "lost.yaml"], "lost.yaml: cannot read"),
        (&["--colour"], "--colour"),
    ] {
        let output = check(&folder).args(args).output().unwrap();
        assert_eq!((output.status.code(), output.stdout.len()), (Some(2), 0));
        assert!(errors(&output).contains(told), "{}", errors(&output));
    }
}

#[test]
fn the_flag_wins_over_the_environment_and_that_over_the_default() {
    let folder = folder_with("other.yaml", POOL).unwrap();
    let by_variable = check(&folder).env("FLOODWAY_CONFIG", "other.yaml").output().unwrap();
    assert!(by_variable.status.success(), "{}", errors(&by_variable));

    let mut by_flag = check(&folder);
    by_flag.env("FLOODWAY_CONFIG", "lost.yaml").args(["-c", "other.yaml"]);
    assert!(by_flag.output().unwrap().status.success());
}

#[test]
fn a_reader_that_leaves_is_no_failure_but_a_full_disk_is() {
    let folder = folder_with("floodway.yaml", POOL).unwrap();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    assert_eq!(check(&folder).stdout(writer).output().unwrap().status.code(), Some(0));

    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    assert_eq!(check(&folder).stdout(full).output().unwrap().status.code(), Some(1));
}
