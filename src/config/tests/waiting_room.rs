//! The keys `waiting_room`, `staff_from` and `pages`.

use super::{Folder, plus};

#[test]
fn the_room_is_on_unless_it_is_turned_off() {
    let folder = Folder::new();
    for (line, seconds) in [
        ("", Some(300)),
        ("waiting_room: auto", Some(300)),
        ("waiting_room: off", None),
        ("waiting_room: false", None),
        ("waiting_room: {session: 1h}", Some(3600)),
    ] {
        let config = folder.load(plus(&format!("    {line}")));
        assert_eq!(config.sites["www.example.org"].waiting_room.map(|it| it.as_secs()), seconds);
    }
}

#[test]
fn a_mistake_names_its_cause() {
    let folder = Folder::new();
    folder.write("typo.html", "<p>\n{{postion}}");
    folder.write("latin1.html", b"<p>\n\n\xe9t\xe9");
    folder.write("large.html", "x".repeat(65_537));
    folder.write("empty.html", "\n");
    for (lines, wanted) in [
        ("waiting_room: 5m", "Write `auto`, `off` or `{session: 5m}`."),
        ("staff_from: [office]", "`office`"),
        ("pages: {waiting: typo.html}", "the unknown placeholder `{{postion}}` in line 2"),
        ("pages: {waiting: typo.html}", "`position`"),
        ("pages: {error: latin1.html}", "is not UTF-8 text, in line 3"),
        ("pages: {error: large.html}", "is larger than 64 KiB"),
        ("pages: {error: empty.html}", "is empty"),
        ("pages: {error: missing.html}", "missing.html cannot be read"),
        ("waiting_room: off\n    pages: {waiting: typo.html}", "since `waiting_room` is off"),
    ] {
        let message = folder.error(plus(&format!("    {lines}")));
        assert!(message.contains(wanted), "{message}");
    }
}
