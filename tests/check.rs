//! `floodway check` and `init` as a shell sees them: what goes to which stream, and the exit status.

use std::os::unix::fs::{PermissionsExt, symlink};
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

fn floodway(folder: &TempDir, args: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_floodway"));
    command.args(args).current_dir(folder).env_remove("FLOODWAY_CONFIG");
    command
}

fn check(folder: &TempDir) -> Command {
    floodway(folder, &["check"])
}

fn init(folder: &TempDir, site: &str, origin: &str) -> Command {
    floodway(folder, &["init", "--site", site, "--origin", origin])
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
    at most 32 requests at the origin at once, and fewer if that serves as many
    a waiting room when the origin is full; an unused pass lasts 5m
    shielded by home, direct at 192.0.2.10
    diverts above 100 requests/s over 5s
    or above 2s of latency, an error ratio of 0.5, 32 requests in flight
    or when probes of / fail
    releases under 25 requests/s over 5m
";
    assert_eq!(output.status.code(), Some(0));
    assert!(errors(&output).contains("`kyoto` is the only DNS node"), "{}", errors(&output));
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
fn a_watched_log_is_warned_of_if_it_is_here_and_in_no_known_format() {
    let pool = POOL
        .replace("127.0.0.1", "192.0.2.10")
        .replace("{node: home}", "{node: home, access_log: a.log}");
    let folder = folder_with("floodway.yaml", &pool).unwrap();
    let known = "::1 - - [01/Jun/2026:21:00:00 +0900] \"GET / HTTP/1.1\" 200 5\n";
    for (log, is_warned) in [(None, false), (Some(known), false), (Some("GET / 200\n"), true)] {
        log.iter().for_each(|log| fs::write(folder.path().join("a.log"), log).unwrap());
        let output = check(&folder).output().unwrap();
        assert_eq!(output.status.code(), Some(0));
        assert_eq!(errors(&output).contains("the access log"), is_warned, "{}", errors(&output));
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

#[test]
fn init_writes_a_private_secret_and_a_pool_file_that_checks_without_a_warning() {
    let watching = ["--access-log", "/var/log/a #b, 'c'.log"];
    let secrets = [
        ("WWW.Example.org.", "http://127.0.0.1:8080/", &[][..], "shielded by home"),
        ("a.test", "http://[::1]", &["--mirror"], "a mirror of up to 2.0 GiB, read again every 1h"),
        ("1.10", " HTTP://[::1]:8080", &[], "  1.10\n    served over http, from http://[::1]:8080"),
        ("null", "https://192.0.2.10", &watching, "watched by home in /var/log/a #b, 'c'.log,"),
    ]
    .map(|(site, origin, more, understood)| {
        let folder = TempDir::new().unwrap();
        let output = init(&folder, site, origin).args(more).output().unwrap();
        assert!(output.status.success(), "{}", errors(&output));
        let output = check(&folder).output().unwrap();
        assert_eq!((output.status.code(), errors(&output)), (Some(0), String::new()));
        assert!(String::from_utf8(output.stdout).unwrap().contains(understood), "{understood}");

        let secret = folder.path().join("pool.secret");
        assert_eq!(secret.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        fs::read(secret).unwrap()
    });
    assert_ne!(secrets[0], secrets[1]);
}

#[test]
fn the_line_that_init_offers_for_ordering_a_certificate_passes_as_it_is() {
    let folder = TempDir::new().unwrap();
    assert!(init(&folder, "a.test", "http://127.0.0.1:8080").output().unwrap().status.success());
    let path = folder.path().join("floodway.yaml");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("# tls: {acme", "tls: {acme"))
        .unwrap();
    let output = check(&folder).output().unwrap();
    assert_eq!((output.status.code(), errors(&output)), (Some(0), String::new()));
    assert!(String::from_utf8(output.stdout).unwrap().contains("served over http and https"));
}

#[test]
fn init_puts_the_secret_beside_the_file_that_is_named() {
    let folder = TempDir::new().unwrap();
    let mut command = init(&folder, "a.test", "http://127.0.0.1:8080");
    let refused = command.args(["-c", "my pool/a.yaml"]).output().unwrap();
    assert!(errors(&refused).contains("cannot write my pool/"), "{}", errors(&refused));

    fs::create_dir(folder.path().join("my pool")).unwrap();
    let advice = String::from_utf8(command.output().unwrap().stdout).unwrap();
    assert!(advice.contains("`floodway check -c 'my pool/a.yaml'`"), "{advice}");
    assert!(check(&folder).args(["-c", "my pool/a.yaml"]).output().unwrap().status.success());
}

#[test]
fn init_overwrites_nothing_and_writes_through_no_link() {
    for name in ["floodway.yaml", "pool.secret"] {
        let [with_file, with_link] = [(); 2].map(|()| TempDir::new().unwrap());
        fs::write(with_file.path().join(name), "mine").unwrap();
        symlink("elsewhere", with_link.path().join(name)).unwrap();
        for folder in [&with_file, &with_link] {
            let output = init(folder, "a.test", "http://127.0.0.1:8080").output().unwrap();
            assert_eq!(output.status.code(), Some(1));
            assert!(errors(&output).contains(&format!("{name} exists already")));
            assert_eq!(fs::read_dir(folder).unwrap().count(), 1);
        }
        assert_eq!(fs::read_to_string(with_file.path().join(name)).unwrap(), "mine");
    }
}

#[test]
fn init_refuses_what_check_would_and_leaves_nothing() {
    let folder = TempDir::new().unwrap();
    for (site, origin, told) in [
        ("bücher.test", "http://127.0.0.1:8080", "xn--"),
        ("a.test", "127.0.0.1:8080", "Start it with `http://`"),
        ("a.test", "http://b.test/blog", "takes no path"),
        ("a.test", "http://b.test\n    ttl: 1s", "does not name a host"),
        ("a.test", "https://a.test", "the pool's own proxies"),
    ] {
        let output = init(&folder, site, origin).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{origin}");
        assert!(errors(&output).contains(told), "{}", errors(&output));
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
    }
}

#[test]
fn init_writes_the_app_and_check_says_what_it_means() {
    let folder = TempDir::new().unwrap();
    let mut init = init(&folder, "a.test", "http://127.0.0.1:8080");
    assert!(init.args(["--app", "WordPress"]).output().unwrap().status.success());
    let output = check(&folder).output().unwrap();
    assert_eq!(errors(&output), "");
    let summary = String::from_utf8(output.stdout).unwrap();
    for words in [
        "runs WordPress",
        "never cached: */wp-admin/* */wp-login.php",
        "low priority: /search/* ?s=*",
        "shared in spite of their headers: \"not found\" pages",
        "the only personal cookies: ",
        " wordpress_logged_in_*",
        "PURGE is soft, and allowed from 127.0.0.1/32, 192.0.2.10/32",
    ] {
        assert!(summary.contains(words), "no {words:?} in {summary}");
    }
}
