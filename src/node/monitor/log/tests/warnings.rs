//! What the operator is told, and how often.

use super::*;

impl Rig {
    fn warnings(&mut self) -> Vec<String> {
        self.look();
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
    let mut rig = Rig::with(|path| append(path, &line));
    let shown = format!(r#"`"odd" \u{{1b}}[2J\r\u{{202e}}{}`…"#, "x".repeat(288));
    let warning = rig.warning();
    assert!(warning.ends_with(&shown), "{warning}");
    append(&rig.path, line.repeat(200));
    assert_eq!(rig.warnings(), NOTHING);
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
        let warning = Rig::with(|path| append(path, [line, b"\n"].concat().repeat(100))).warning();
        assert!(warning.contains(fix), "{warning}");
    }
}

#[test]
fn a_container_may_start_with_remarks_but_not_go_on_with_nothing_else() {
    let remark =
        "{\"log\":\"starting\\n\",\"stream\":\"stdout\",\"time\":\"2026-06-01T12:00:00Z\"}\n";
    let mut rig = Rig::with(|path| append(path, remark.repeat(20)));
    assert_eq!(rig.warnings(), NOTHING);
    append(&rig.path, remark.repeat(80));
    assert!(rig.warning().contains("no known format"));
}

#[test]
fn a_file_that_never_ends_a_line_is_warned_of_too() {
    let mut rig = Rig::empty();
    append(&rig.path, "x".repeat(lines::MAX_LINE));
    assert!(rig.warning().contains("no known format"));
}

#[test]
fn stray_lines_are_borne_but_a_change_of_format_is_not() {
    let mut rig = Rig::empty();
    for _ in 0..3 {
        append(&rig.path, rig.line("/") + &"stray\n".repeat(99));
        assert_eq!(rig.warnings(), NOTHING);
    }
    append(&rig.path, rig.line("/") + &"{\"new\":\"format\"}\n".repeat(100));
    assert!(rig.warning().ends_with("`{\"new\":\"format\"}`"));
}

#[test]
fn a_missing_file_is_warned_of_once_each_time_but_not_in_mid_rotation() {
    let mut rig = Rig::with(|_| {});
    for _ in 0..2 {
        assert_eq!(rig.warnings(), NOTHING);
        rig.idle(2);
        assert!(rig.warning().contains("Waiting for it"));
        rig.idle(60);
        assert_eq!(rig.warnings(), NOTHING);
        rig.log("/");
        assert_eq!(rig.look(), ["/"]);
        fs::remove_file(&rig.path).unwrap();
    }
}

#[test]
fn a_pipe_is_refused_without_waiting_for_its_writer() {
    use rustix::fs::{CWD, Mode, mkfifoat};
    let mut rig = Rig::with(|path| mkfifoat(CWD, path, Mode::RWXU).unwrap());
    rig.idle(2);
    assert!(rig.warning().contains("it is not a regular file"));
}

#[test]
fn a_file_that_is_closed_to_us_is_warned_of_with_the_group_to_join() {
    // Permissions on disk would not stop a test that runs as root.
    let (mut doubts, now) =
        (crate::node::monitor::log::warnings::Doubts::default(), Timestamp::UNIX_EPOCH);
    for now in [now, now + SignedDuration::from_secs(2)] {
        doubts.note_file(Some(io::ErrorKind::PermissionDenied.into()), now);
    }
    let warning = doubts.warnings(&log(Path::new("access.log")), false).next().unwrap();
    assert!(warning.contains("permission denied") && warning.contains("`adm`"), "{warning}");
}

#[test]
fn a_server_whose_clock_is_behind_is_warned_of() {
    let mut rig = Rig::empty();
    append(&rig.path, rig.dated(3600, "/").repeat(100));
    assert!(rig.warning().contains("over 1m old"));
}

#[test]
fn a_log_of_other_hosts_is_warned_of_unless_the_site_is_in_it_too() {
    for has_site in [false, true] {
        let mut rig = Rig::empty();
        if has_site {
            append(&rig.path, format!("www.example.org {}", rig.line("/")));
        }
        append(&rig.path, format!("localhost:80 {}", rig.line("/")).repeat(100));
        assert_eq!(rig.look().len(), 100 + usize::from(has_site));
        let expected = "no request for www.example.org, only for hosts such as `localhost`";
        assert_eq!(rig.warnings().concat().contains(expected), !has_site);
    }
}

#[test]
fn a_log_whose_lines_never_tell_of_a_request_is_warned_of() {
    let line = "{\"request\":\"/news\",\"status\":200}\n";
    let mut rig = Rig::with(|path| append(path, line.repeat(100)));
    assert!(rig.warning().contains("no line that tells of a request"));
    let mut rig = Rig::empty();
    append(&rig.path, rig.line("/") + &line.repeat(100));
    assert_eq!(rig.warnings(), NOTHING);
}
