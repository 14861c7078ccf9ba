//! Rotation, history and damaged bytes.

use std::os::unix::fs::FileExt;

use proptest::prelude::*;

use super::*;
use crate::node::monitor::log::lines::MAX_LINE;
use crate::node::monitor::log::tail::MAX_BEHIND;

const UNDATED: &str = "{\"request\":{\"uri\":\"/undated\"},\"status\":200}\n";

#[test]
fn what_is_there_at_the_start_is_history_however_it_is_dated() {
    let line = |target| combined(NOW.parse().unwrap(), target);
    let half = line("/half");
    let (written, rest) = half.split_at(30);
    let mut fixture = Fixture::with(|path| append(path, line("/old").repeat(5000) + written));
    assert_eq!(fixture.poll(), NOTHING);
    append(&fixture.path, rest);
    fixture.log("/new");
    assert_eq!(fixture.poll(), ["/half", "/new"]);
}

#[test]
fn a_file_that_comes_later_is_read_from_its_first_line() {
    let mut fixture = Fixture::with(|_| {});
    fixture.idle(100);
    fixture.log("/first");
    assert_eq!(fixture.poll(), ["/first"]);
}

#[test]
fn a_renamed_file_is_read_until_the_server_has_left_it() {
    let mut fixture = Fixture::empty();
    let old = fixture.beside("access.log.1");
    fs::rename(&fixture.path, &old).unwrap();
    append(&old, fixture.line("/no-successor"));
    assert_eq!(fixture.poll(), ["/no-successor"]);

    append(&fixture.path, "");
    fixture.idle(1);
    fixture.idle(3600);
    append(&old, fixture.line("/not-reopened"));
    fixture.log("/one-worker-has");
    assert_eq!(fixture.poll(), ["/not-reopened", "/one-worker-has"]);

    fixture.idle(61);
    fixture.log("/all-have");
    assert_eq!(fixture.poll(), ["/all-have"]);
    append(&old, fixture.line("/closed"));
    assert_eq!(fixture.poll(), NOTHING);
}

#[test]
fn a_quiet_sites_old_file_lingers_too() {
    let mut fixture = Fixture::empty();
    fixture.idle(3600);
    let old = fixture.beside("access.log.1");
    fs::rename(&fixture.path, &old).unwrap();
    fixture.log("/new");
    assert_eq!(fixture.poll(), ["/new"]);
    append(&old, fixture.line("/straggler"));
    assert_eq!(fixture.poll(), ["/straggler"]);
}

#[test]
fn a_server_that_never_reopens_is_followed_through_many_rotations() {
    let mut fixture = Fixture::empty();
    let mut server = File::options().append(true).open(&fixture.path).unwrap();
    for _ in 0..10 {
        server.write_all(fixture.line("/still").as_bytes()).unwrap();
        assert_eq!(fixture.poll(), ["/still"]);
        fs::remove_file(&fixture.path).unwrap();
        append(&fixture.path, "");
        fixture.idle(86400);
    }
}

#[test]
fn a_file_that_is_moved_away_and_back_is_not_read_twice() {
    let mut fixture = Fixture::empty();
    fixture.log("/once");
    assert_eq!(fixture.poll(), ["/once"]);
    fs::rename(&fixture.path, fixture.beside("away")).unwrap();
    append(&fixture.path, "");
    fixture.idle(0);
    fs::rename(fixture.beside("away"), &fixture.path).unwrap();
    fixture.log("/back");
    assert_eq!(fixture.poll(), ["/back"]);
}

#[test]
fn truncation_is_seen_whatever_length_the_file_has_regained() {
    for regrown in 0..5 {
        let mut fixture = Fixture::empty();
        append(&fixture.path, fixture.line("/a").repeat(2));
        assert_eq!(fixture.poll().len(), 2);
        fs::write(&fixture.path, fixture.line("/b").repeat(regrown)).unwrap();
        assert_eq!(fixture.poll(), vec!["/b"; regrown]);
        fixture.log("/c");
        assert_eq!(fixture.poll(), ["/c"]);
    }
}

#[test]
fn half_a_line_does_not_outlive_a_truncation() {
    let mut fixture = Fixture::empty();
    append(&fixture.path, &fixture.line("/cut-short")[..55]);
    fixture.idle(0);
    fs::write(&fixture.path, fixture.line("/whole")).unwrap();
    assert_eq!(fixture.poll(), ["/whole"]);
}

#[test]
fn a_server_that_writes_on_at_its_old_offset_leaves_a_hole_that_is_skipped() {
    for (offset, is_seen_empty) in [(200_000, false), (200_000, true), (100 * MAX_BEHIND, true)] {
        let mut fixture = Fixture::empty();
        fixture.log("/before");
        assert_eq!(fixture.poll(), ["/before"]);
        let server = File::create(&fixture.path).unwrap();
        if is_seen_empty {
            fixture.idle(0);
        }
        server.write_all_at(fixture.line("/after").as_bytes(), offset).unwrap();
        assert_eq!(fixture.poll(), ["/after"]);
    }
}

#[test]
fn an_old_file_that_is_put_in_place_is_history() {
    let moved: fn(&Path, &Path) = |from, to| fs::rename(from, to).unwrap();
    let copied: fn(&Path, &Path) = |from, to| _ = fs::copy(from, to).unwrap();
    for put in [moved, copied] {
        let mut fixture = Fixture::empty();
        fixture.log("/live");
        assert_eq!(fixture.poll(), ["/live"]);
        fixture.idle(100);
        let old =
            [fixture.dated(86400, "/yesterday"), fixture.dated(10, "/just-now"), UNDATED.into()];
        fs::write(fixture.beside("old"), old.concat()).unwrap();
        put(&fixture.beside("old"), &fixture.path);
        assert_eq!(fixture.poll(), NOTHING);

        append(&fixture.path, fixture.dated(9, "/still-being-copied"));
        fixture.log("/live");
        append(&fixture.path, UNDATED);
        assert_eq!(fixture.poll(), ["/live", "/undated"]);
    }
}

#[test]
fn appended_lines_count_for_a_minute_after_their_request_ended() {
    let mut fixture = Fixture::empty();
    fixture.idle(1000);
    let download = fixture.dated(600, "/long-download").replace('\n', " 599000000us\n");
    append(
        &fixture.path,
        [fixture.dated(61, "/old"), fixture.dated(59, "/buffered"), download].concat(),
    );
    assert_eq!(fixture.poll(), ["/buffered", "/long-download"]);
}

#[test]
fn a_mark_crlf_blank_lines_and_invalid_bytes_do_no_harm() {
    let mut fixture = Fixture::empty();
    append(&fixture.path, format!("\u{feff}{UNDATED}\n \n").replace('\n', "\r\n"));
    append(&fixture.path, fixture.line("/latin-1").trim_end_matches("\"\n"));
    append(&fixture.path, b"caf\xe9\0\"\n");
    assert_eq!(fixture.poll(), ["/undated", "/latin-1"]);
    assert_eq!(fixture.follower.warnings().count(), 0);
}

#[test]
fn an_overlong_line_is_cut_and_the_next_is_whole() {
    let mut fixture = Fixture::empty();
    append(
        &fixture.path,
        fixture.line("/long-agent").replace("Mozilla", &"x".repeat(5 * MAX_LINE)),
    );
    fixture.log(&"/long-target".repeat(MAX_LINE));
    fixture.log("/next");
    assert_eq!(fixture.poll(), ["/long-agent", "/next"]);
}

#[derive(Clone, Debug)]
enum Step {
    /// So many more bytes of the server's lines.
    Write(usize),
    Poll,
    Rename,
    Reopen,
    Truncate,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => (1..400_usize).prop_map(Step::Write),
        2 => Just(Step::Poll),
        1 => Just(Step::Rename),
        1 => Just(Step::Reopen),
        1 => Just(Step::Truncate),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_line_is_told_once_however_writing_and_rotation_interleave(
        steps in prop::collection::vec(step(), 0..40),
    ) {
        let mut fixture = Fixture::empty();
        let open = |path: &Path| File::options().create(true).append(true).open(path).unwrap();
        let mut server = open(&fixture.path);
        let (mut written, mut seen, mut unwritten) = (Vec::new(), Vec::new(), String::new());
        for step in steps.into_iter().chain([Step::Reopen]) {
            if matches!(step, Step::Reopen | Step::Truncate) {
                server.write_all(std::mem::take(&mut unwritten).as_bytes()).unwrap();
            }
            // Lines that are truncated or renamed away before any poll are lost to every follower.
            if !matches!(step, Step::Write(_) | Step::Reopen) {
                seen.extend(fixture.poll());
            }
            match step {
                Step::Write(bytes) => {
                    while unwritten.len() < bytes {
                        written.push(format!("/{}", written.len()));
                        unwritten += &fixture.line(written.last().unwrap());
                    }
                    server.write_all(unwritten.drain(..bytes).as_str().as_bytes()).unwrap();
                }
                Step::Poll => {}
                Step::Rename => _ = fs::rename(&fixture.path, fixture.beside("access.log.1")),
                Step::Reopen => server = open(&fixture.path),
                Step::Truncate => server.set_len(0).unwrap(),
            }
            fixture.now += SignedDuration::from_millis(1);
        }
        seen.extend(fixture.poll());
        seen.sort();
        written.sort();
        prop_assert_eq!(seen, written);
    }
}
