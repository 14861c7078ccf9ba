use rand::SeedableRng;

use super::*;

const DIVERTED: SiteState = SiteState::Diverted(DivertReason::RATE);

fn ledger(name: &str, wall_seconds: u64, stored: Vec<Record>) -> Ledger {
    let (wall, rng) = (Duration::from_secs(wall_seconds), ChaCha8Rng::seed_from_u64(0));
    Ledger::new(Time::START, name.parse().unwrap(), wall, stored, rng)
}

fn site(n: u32) -> SiteName {
    format!("site{n}").parse().unwrap()
}

fn write(ledger: &mut Ledger, n: u32, state: SiteState) {
    let fact = Fact::State { site: site(n), state };
    ledger.write(Time::START, fact, std::iter::empty(), &mut Outbox::default());
}

/// Returns how many records were sent.
fn repair(asker: &mut Ledger, other: &Ledger) -> usize {
    let (mut out, mut sent) = (Outbox::default(), 0);
    other.handle_digest(&asker.me, &asker.digest, &mut out);
    while let Some(transmit) = out.poll_transmit() {
        let Message::Record(record) = transmit.message else { panic!("{transmit:?}") };
        asker.handle_record(record, &mut Outbox::default());
        sent += 1;
    }
    sent
}

#[test]
fn a_later_write_wins_though_its_author_has_a_slow_clock() {
    let (mut fast, mut slow) = (ledger("z", 9000, vec![]), ledger("a", 10, vec![]));
    write(&mut fast, 0, DIVERTED);
    repair(&mut slow, &fast);
    write(&mut slow, 0, SiteState::Direct);
    repair(&mut slow, &fast);
    repair(&mut fast, &slow);
    assert_eq!([fast.state(&site(0)), slow.state(&site(0))], [&SiteState::Direct; 2]);
}

#[test]
fn a_restart_with_the_clock_set_back_still_writes_above_what_was_stored() {
    let mut before = ledger("a", 9000, vec![]);
    write(&mut before, 0, DIVERTED);
    let mut after = ledger("a", 10, before.records().cloned().collect());
    assert_eq!(after.state(&site(0)), &DIVERTED);
    write(&mut after, 0, SiteState::Direct);
    repair(&mut before, &after);
    assert_eq!(before.state(&site(0)), &SiteState::Direct);
}

#[test]
fn writes_in_the_same_instant_are_settled_by_author() {
    let (mut a, mut b) = (ledger("a", 10, vec![]), ledger("b", 10, vec![]));
    write(&mut a, 0, SiteState::Direct);
    write(&mut b, 0, DIVERTED);
    repair(&mut b, &a);
    repair(&mut a, &b);
    assert_eq!([a.state(&site(0)), b.state(&site(0))], [&DIVERTED; 2]);
}

#[test]
fn two_facts_that_a_node_without_its_disk_gave_one_version_are_settled_alike() {
    let (mut before, mut after) = (ledger("a", 10, vec![]), ledger("a", 10, vec![]));
    write(&mut before, 0, SiteState::Direct);
    write(&mut after, 0, DIVERTED);
    assert_eq!(repair(&mut before, &after), 1);
    repair(&mut after, &before);
    assert_eq!(before.digest, after.digest);
}

#[test]
fn a_repair_sends_little_more_than_what_is_missing() {
    let (mut a, mut b) = (ledger("a", 10, vec![]), ledger("b", 10, vec![]));
    (0..160).for_each(|n| write(&mut a, n, DIVERTED));
    assert_eq!(repair(&mut b, &a), 160);
    assert_eq!(repair(&mut b, &a), 0);
    write(&mut a, 7, SiteState::Direct);
    assert!((1..25).contains(&repair(&mut b, &a)));
    assert_eq!(b.digest, a.digest);
}
