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
    let mut rig = Rig::with(|path| append(path, line("/old").repeat(5000) + written));
    assert_eq!(rig.look(), NOTHING);
    append(&rig.path, rest);
    rig.log("/new");
    assert_eq!(rig.look(), ["/half", "/new"]);
}

#[test]
fn a_file_that_comes_later_is_read_from_its_first_line() {
    let mut rig = Rig::with(|_| {});
    rig.idle(100);
    rig.log("/first");
    assert_eq!(rig.look(), ["/first"]);
}

#[test]
fn a_renamed_file_is_read_until_the_server_has_left_it() {
    let mut rig = Rig::empty();
    let old = rig.beside("access.log.1");
    fs::rename(&rig.path, &old).unwrap();
    append(&old, rig.line("/no-successor"));
    assert_eq!(rig.look(), ["/no-successor"]);

    append(&rig.path, "");
    rig.idle(1);
    rig.idle(3600);
    append(&old, rig.line("/not-reopened"));
    rig.log("/one-worker-has");
    assert_eq!(rig.look(), ["/not-reopened", "/one-worker-has"]);

    rig.idle(61);
    rig.log("/all-have");
    assert_eq!(rig.look(), ["/all-have"]);
    append(&old, rig.line("/closed"));
    assert_eq!(rig.look(), NOTHING);
}

#[test]
fn a_quiet_sites_old_file_lingers_too() {
    let mut rig = Rig::empty();
    rig.idle(3600);
    let old = rig.beside("access.log.1");
    fs::rename(&rig.path, &old).unwrap();
    rig.log("/new");
    assert_eq!(rig.look(), ["/new"]);
    append(&old, rig.line("/straggler"));
    assert_eq!(rig.look(), ["/straggler"]);
}

#[test]
fn a_server_that_never_reopens_is_followed_through_many_rotations() {
    let mut rig = Rig::empty();
    let mut server = File::options().append(true).open(&rig.path).unwrap();
    for _ in 0..10 {
        server.write_all(rig.line("/still").as_bytes()).unwrap();
        assert_eq!(rig.look(), ["/still"]);
        fs::remove_file(&rig.path).unwrap();
        append(&rig.path, "");
        rig.idle(86400);
    }
}

#[test]
fn a_file_that_is_moved_away_and_back_is_not_read_twice() {
    let mut rig = Rig::empty();
    rig.log("/once");
    assert_eq!(rig.look(), ["/once"]);
    fs::rename(&rig.path, rig.beside("away")).unwrap();
    append(&rig.path, "");
    rig.idle(0);
    fs::rename(rig.beside("away"), &rig.path).unwrap();
    rig.log("/back");
    assert_eq!(rig.look(), ["/back"]);
}

#[test]
fn truncation_is_seen_whatever_length_the_file_has_regained() {
    for regrown in 0..5 {
        let mut rig = Rig::empty();
        append(&rig.path, rig.line("/a").repeat(2));
        assert_eq!(rig.look().len(), 2);
        fs::write(&rig.path, rig.line("/b").repeat(regrown)).unwrap();
        assert_eq!(rig.look(), vec!["/b"; regrown]);
        rig.log("/c");
        assert_eq!(rig.look(), ["/c"]);
    }
}

#[test]
fn half_a_line_does_not_outlive_a_truncation() {
    let mut rig = Rig::empty();
    append(&rig.path, &rig.line("/cut-short")[..55]);
    rig.idle(0);
    fs::write(&rig.path, rig.line("/whole")).unwrap();
    assert_eq!(rig.look(), ["/whole"]);
}

#[test]
fn a_server_that_writes_on_at_its_old_offset_leaves_a_hole_that_is_skipped() {
    for (offset, is_seen_empty) in [(200_000, false), (200_000, true), (100 * MAX_BEHIND, true)] {
        let mut rig = Rig::empty();
        rig.log("/before");
        assert_eq!(rig.look(), ["/before"]);
        let server = File::create(&rig.path).unwrap();
        if is_seen_empty {
            rig.idle(0);
        }
        server.write_all_at(rig.line("/after").as_bytes(), offset).unwrap();
        assert_eq!(rig.look(), ["/after"]);
    }
}

#[test]
fn an_old_file_that_is_put_in_place_is_history() {
    let moved: fn(&Path, &Path) = |from, to| fs::rename(from, to).unwrap();
    let copied: fn(&Path, &Path) = |from, to| _ = fs::copy(from, to).unwrap();
    for put in [moved, copied] {
        let mut rig = Rig::empty();
        rig.log("/live");
        assert_eq!(rig.look(), ["/live"]);
        rig.idle(100);
        let old = [rig.dated(86400, "/yesterday"), rig.dated(10, "/just-now"), UNDATED.into()];
        fs::write(rig.beside("old"), old.concat()).unwrap();
        put(&rig.beside("old"), &rig.path);
        assert_eq!(rig.look(), NOTHING);

        append(&rig.path, rig.dated(9, "/still-being-copied"));
        rig.log("/live");
        append(&rig.path, UNDATED);
        assert_eq!(rig.look(), ["/live", "/undated"]);
    }
}

#[test]
fn appended_lines_count_for_a_minute_after_their_request_ended() {
    let mut rig = Rig::empty();
    rig.idle(1000);
    let download = rig.dated(600, "/long-download").replace('\n', " 599000000us\n");
    append(&rig.path, [rig.dated(61, "/old"), rig.dated(59, "/buffered"), download].concat());
    assert_eq!(rig.look(), ["/buffered", "/long-download"]);
}

#[test]
fn a_mark_crlf_blank_lines_and_invalid_bytes_do_no_harm() {
    let mut rig = Rig::empty();
    append(&rig.path, format!("\u{feff}{UNDATED}\n \n").replace('\n', "\r\n"));
    append(&rig.path, rig.line("/latin-1").trim_end_matches("\"\n"));
    append(&rig.path, b"caf\xe9\0\"\n");
    assert_eq!(rig.look(), ["/undated", "/latin-1"]);
    assert_eq!(rig.follower.warnings().count(), 0);
}

#[test]
fn an_overlong_line_is_cut_and_the_next_is_whole() {
    let mut rig = Rig::empty();
    append(&rig.path, rig.line("/long-agent").replace("Mozilla", &"x".repeat(5 * MAX_LINE)));
    rig.log(&"/long-target".repeat(MAX_LINE));
    rig.log("/next");
    assert_eq!(rig.look(), ["/long-agent", "/next"]);
}

#[derive(Clone, Debug)]
enum Step {
    /// So many more bytes of the server's lines.
    Write(usize),
    Look,
    Rename,
    Reopen,
    Truncate,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => (1..400_usize).prop_map(Step::Write),
        2 => Just(Step::Look),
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
        let mut rig = Rig::empty();
        let open = |path: &Path| File::options().create(true).append(true).open(path).unwrap();
        let mut server = open(&rig.path);
        let (mut written, mut told, mut unwritten) = (Vec::new(), Vec::new(), String::new());
        for step in steps.into_iter().chain([Step::Reopen]) {
            if matches!(step, Step::Reopen | Step::Truncate) {
                server.write_all(std::mem::take(&mut unwritten).as_bytes()).unwrap();
            }
            // What is truncated or renamed before any look is lost to every follower.
            if !matches!(step, Step::Write(_) | Step::Reopen) {
                told.extend(rig.look());
            }
            match step {
                Step::Write(bytes) => {
                    while unwritten.len() < bytes {
                        written.push(format!("/{}", written.len()));
                        unwritten += &rig.line(written.last().unwrap());
                    }
                    server.write_all(unwritten.drain(..bytes).as_str().as_bytes()).unwrap();
                }
                Step::Look => {}
                Step::Rename => _ = fs::rename(&rig.path, rig.beside("access.log.1")),
                Step::Reopen => server = open(&rig.path),
                Step::Truncate => server.set_len(0).unwrap(),
            }
            rig.now += SignedDuration::from_millis(1);
        }
        told.extend(rig.look());
        told.sort();
        written.sort();
        prop_assert_eq!(told, written);
    }
}
