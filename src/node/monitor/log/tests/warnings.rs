//! What the operator is told, and how often.

use super::*;

impl Fixture {
    fn warnings(&mut self) -> Vec<String> {
        self.poll();
        self.follower.warnings().collect()
    }

    #[track_caller]
    fn warning(&mut self) -> String {
        let [warning] = self.warnings().try_into().unwrap();
        assert!(warning.contains(self.path.to_str().unwrap()), "{warning}");
        warning
    }
}

#[test]
fn a_log_in_which_no_line_parses_is_warned_of_once_with_the_line_as_text() {
    let line = format!("\"odd\" \x1b[2J\r\u{202e}{}\n", "x".repeat(1000));
    let mut fixture = Fixture::with(|path| append(path, &line));
    let shown = format!(r#"`"odd" \u{{1b}}[2J\r\u{{202e}}{}`…"#, "x".repeat(288));
    let warning = fixture.warning();
    assert!(warning.ends_with(&shown), "{warning}");
    append(&fixture.path, line.repeat(200));
    assert_eq!(fixture.warnings(), NOTHING);
}

#[test]
fn the_fix_for_an_unknown_format_fits_the_line() {
    for (line, fix) in [
        (&b"\x1f\x8b\x08\0\0\0\0\0\0\x03"[..], "compressed"),
        (b"2026/06/01 21:00:00 [error] 7#7: *1 open() failed", "an error log"),
        (b"[Mon Jun 01 21:00:00.25 2026] [core:notice] [pid 7] AH00094", "an error log"),
        (
            b"Jun  1 21:00:00 a haproxy[7]: ::1:5 [01/Jun/2026:21:00:00.000] a b/c 0/0/9 5 --",
            "httplog",
        ),
        (br#"{"page":"/","code":200}"#, "the request line as `request`"),
        (b"GET / 200", "the combined format"),
    ] {
        let warning =
            Fixture::with(|path| append(path, [line, b"\n"].concat().repeat(100))).warning();
        assert!(warning.contains(fix), "{warning}");
    }
}

#[test]
fn a_container_may_start_with_remarks_but_not_go_on_with_nothing_else() {
    let remark =
        "{\"log\":\"starting\\n\",\"stream\":\"stdout\",\"time\":\"2026-06-01T12:00:00Z\"}\n";
    let mut fixture = Fixture::with(|path| append(path, remark.repeat(20)));
    assert_eq!(fixture.warnings(), NOTHING);
    append(&fixture.path, remark.repeat(80));
    assert!(fixture.warning().contains("no known format"));
}

#[test]
fn a_file_that_never_ends_a_line_is_warned_of_too() {
    let mut fixture = Fixture::empty();
    append(&fixture.path, "x".repeat(lines::MAX_LINE));
    assert!(fixture.warning().contains("no known format"));
}

#[test]
fn stray_lines_are_borne_but_a_change_of_format_is_not() {
    let mut fixture = Fixture::empty();
    for _ in 0..3 {
        append(&fixture.path, fixture.line("/") + &"stray\n".repeat(99));
        assert_eq!(fixture.warnings(), NOTHING);
    }
    append(&fixture.path, fixture.line("/") + &"{\"new\":\"format\"}\n".repeat(100));
    assert!(fixture.warning().ends_with("`{\"new\":\"format\"}`"));
}

#[test]
fn a_missing_file_is_warned_of_once_each_time_but_not_in_mid_rotation() {
    let mut fixture = Fixture::with(|_| {});
    for _ in 0..2 {
        assert_eq!(fixture.warnings(), NOTHING);
        fixture.idle(2);
        assert!(fixture.warning().contains("Waiting for it"));
        fixture.idle(60);
        assert_eq!(fixture.warnings(), NOTHING);
        fixture.log("/");
        assert_eq!(fixture.poll(), ["/"]);
        fs::remove_file(&fixture.path).unwrap();
    }
}

#[test]
fn a_pipe_is_refused_without_waiting_for_its_writer() {
    use rustix::fs::{CWD, Mode, mkfifoat};
    let mut fixture = Fixture::with(|path| mkfifoat(CWD, path, Mode::RWXU).unwrap());
    fixture.idle(2);
    assert!(fixture.warning().contains("it is not a regular file"));
}

#[test]
fn a_file_that_is_closed_to_us_is_warned_of_with_the_group_to_join() {
    // Permissions on disk would not stop a test that runs as root.
    let (mut health, now) =
        (crate::node::monitor::log::warnings::LogHealth::default(), Timestamp::UNIX_EPOCH);
    for now in [now, now + SignedDuration::from_secs(2)] {
        health.record_file_error(Some(io::ErrorKind::PermissionDenied.into()), now);
    }
    let warning = health.warnings(&log(Path::new("access.log")), false).next().unwrap();
    assert!(warning.contains("permission denied") && warning.contains("`adm`"), "{warning}");
}

#[test]
fn a_server_whose_clock_is_behind_is_warned_of() {
    let mut fixture = Fixture::empty();
    append(&fixture.path, fixture.dated(3600, "/").repeat(100));
    assert!(fixture.warning().contains("over 1m old"));
}

#[test]
fn a_log_of_other_hosts_is_warned_of_unless_the_site_is_in_it_too() {
    for has_site in [false, true] {
        let mut fixture = Fixture::empty();
        if has_site {
            append(&fixture.path, format!("www.example.org {}", fixture.line("/")));
        }
        append(&fixture.path, format!("localhost:80 {}", fixture.line("/")).repeat(100));
        assert_eq!(fixture.poll().len(), 100 + usize::from(has_site));
        let expected = "no request for www.example.org, only for hosts such as `localhost`";
        assert_eq!(fixture.warnings().concat().contains(expected), !has_site);
    }
}

#[test]
fn a_log_whose_lines_never_tell_of_a_request_is_warned_of() {
    let line = "{\"request\":\"/news\",\"status\":200}\n";
    let mut fixture = Fixture::with(|path| append(path, line.repeat(100)));
    assert!(fixture.warning().contains("no line that tells of a request"));
    let mut fixture = Fixture::empty();
    append(&fixture.path, fixture.line("/") + &line.repeat(100));
    assert_eq!(fixture.warnings(), NOTHING);
}
