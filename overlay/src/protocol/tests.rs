//! Pins the bytes of every variant. A version that changed them could not join a running pool.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::acme::{
    Account, AcmeVersions, AttemptStage, CertificateBundle, Challenge, IssuedCertificate,
    OrderAttempt, PrivateKey,
};
use super::admission::{
    Bucket, Decision, LineReading, OriginReading, Reading, RoomState, Subscriber, Timestamp,
};
use super::divert::{DivertReason, Pin, SiteState};
use super::handover::{ExchangeId, HandoverMessage, HandoverStep};
use super::message::{DecodeError, Message};
use super::origin_limit::{ClaimQueryId, PermitClaim};
use super::placement::{Coordinate, CoordinateEstimate};
use super::publish::{
    Announcement, ContentChange, FollowerStage, ReleaseMode, Releases, SwitchId, SwitchMessage,
    SwitchStep,
};
use super::purge::{Purge, PurgeTarget};
use super::record::{Fact, LedgerDigest, Record, RecordKey, Version, checksum};
use super::reports::{PublicPort, Report, Traffic, UnfitReason};
use super::search::{SearchId, SearchMessage, SearchQuery};
use super::ticket_keys::TicketKey;
use crate::content::ContentHash;
use crate::names::{NameError, ObjectId, ObjectRef, SiteName};
use crate::time::at;

/// `hex` is what follows the protocol version. In it, `aa*3` stands for `aaaaaa`.
#[track_caller]
fn assert_bytes(hex: &str, message: Message) {
    let mut bytes = vec![1];
    for group in hex.split(' ') {
        let (digits, times) = group.split_once('*').unwrap_or((group, "1"));
        let digits = digits.repeat(times.parse().unwrap());
        let byte = |index| u8::from_str_radix(&digits[index..index + 2], 16).unwrap();
        bytes.extend((0..digits.len()).step_by(2).map(byte));
    }
    assert_eq!(message.encode(), bytes);
    assert_eq!(Message::decode(&bytes), Ok(message));
}

#[track_caller]
fn assert_record_bytes(hex: &str, fact: Fact) {
    assert_bytes(&format!("01 07016e {hex}"), Message::Record(record(fact)));
}

fn name<T: std::str::FromStr<Err = NameError>>(text: &str) -> T {
    text.parse().unwrap()
}

fn site() -> SiteName {
    name("s")
}

fn version() -> Version {
    Version { stamp: 7, author: name("n") }
}

fn record(fact: Fact) -> Record {
    Record { version: version(), fact }
}

fn hash(byte: &str) -> ContentHash {
    byte.repeat(32).parse().unwrap()
}

fn object() -> ObjectRef {
    ObjectRef { url: "u".into(), coding: 2 }
}

#[test]
fn a_later_version_or_an_unknown_kind_is_an_error() {
    assert_eq!(Message::decode(&[2, 5]), Err(DecodeError::Version(2)));
    assert_eq!(Message::decode(&[1, 99]), Err(DecodeError::Unknown));
    assert_eq!(Message::decode(&[1, 7, 3, b'a']), Err(DecodeError::Unknown));
    assert_eq!(Message::decode(&[]), Err(DecodeError::Unknown));
}

#[test]
fn simple_messages_keep_their_bytes() {
    let packet = Bytes::from_static(&[1, 2]);
    assert_bytes("00 02 0102", Message::Swim(packet.clone()));
    assert_bytes("02 05*16", Message::Digest(Box::new(LedgerDigest([5; 16]))));
    assert_bytes("05", Message::Ping);
    assert_bytes("06", Message::Pong);
    assert_bytes("07 01 0175 02", Message::Push(vec![object()]));
    assert_bytes("08 01 dd*16", Message::Invalidate(vec![ObjectId([0xdd; 16])]));
    assert_bytes("09 03", Message::Load { queue: 3 });
    assert_bytes("0b 07", Message::Purged { stamp: 7 });
    assert_bytes("0c 01 00", Message::PortChecked { port: PublicPort::Https, accepted: false });

    let versions = AcmeVersions { site: site(), certificate: Some(version()), attempt: None };
    assert_bytes("0d 0173 01 07016e 00", Message::AcmeSync(Box::new(versions.clone())));
    assert_bytes("0e 0173 01 07016e 00", Message::AcmeSynced(Box::new(versions)));

    let claims = [(site(), PermitClaim { permits: 2, limit: 3 })].into();
    assert_bytes("0f 09", Message::AskClaims(ClaimQueryId(9)));
    assert_bytes("10 09 01 0173 02 03", Message::Claims(ClaimQueryId(9), claims));

    let coordinate = Coordinate { x: 1, y: -2, height: 3 };
    let estimate = CoordinateEstimate { coordinate, error: 4 };
    assert_bytes("12 02 0102 01 02 03 03 04", Message::Probe(packet, Some(estimate)));
    assert_bytes("13 0175 02 03", Message::Credit(object(), 3));

    let keys = vec![(TicketKey([0xee; 32]), Duration::from_secs(1))];
    assert_bytes("14 01 ee*32 0100", Message::TicketKeys(keys));
}

#[test]
fn readings_and_decisions_keep_their_bytes() {
    let from = Subscriber::of([192, 0, 2, 1].into());
    let origin = OriginReading {
        share: 1,
        is_saturated: true,
        successes: 2,
        failures: 3,
        peak: 4,
        demand: [5, 6],
        waiting_passes: 7,
        waiting_called: 8,
        session_requests: 9,
        time_by_rank: [10; 5],
        time_by_address: vec![(from, 11)],
    };
    let buckets = vec![Bucket { start: Timestamp(12), scale: 13, visitors: 14, due: 15 }];
    let line = LineReading { buckets, waits: 16, admissions: 17, returns_to_form: 18 };
    assert_bytes(
        "15 0173 01 01 020304 0506 070809 0a*5 01 00c0000201 0b 01 0c0d0e0f 101112",
        Message::Reading(site(), Reading { origin, line }.into()),
    );

    let (called_until, positions) = (Timestamp(4), vec![(Timestamp(5), 6)]);
    let decision = Decision {
        clock: Timestamp(1),
        is_last: false,
        limit: 2,
        part: Some(3),
        is_saturated: true,
        room: RoomState {
            is_open: true,
            has_line: false,
            called_until,
            positions,
            is_new: false,
            pace: 7,
        },
        capacity: 8,
        session_work: 9,
        usage_by_rank: [10; 5],
        usage_by_address: vec![(from, 11)],
    };
    assert_bytes(
        "16 0173 01 00 02 0103 01 01 00 04 01 0506 00 07 0809 0a*5 01 00c0000201 0b",
        Message::Decision(site(), decision.into()),
    );
}

#[test]
fn purge_marks_keep_their_bytes() {
    assert_bytes("17", Message::AskPurgeMark);
    let mark = "m=3".parse().unwrap();
    assert_bytes("18 01 016d 03 01", Message::PurgeMark { mark, is_caught_up: true });
}

#[test]
fn records_keep_their_bytes() {
    let diverted = SiteState::Diverted(DivertReason { name: "r".into(), detail: Some("d".into()) });
    for (hex, state) in [("00", SiteState::Direct), ("01 0172 01 0164", diverted)] {
        assert_record_bytes(&format!("00 0173 {hex}"), Fact::State { site: site(), state });
    }

    let targets = vec![
        PurgeTarget::Path("p".into()),
        PurgeTarget::Prefix("q".into()),
        PurgeTarget::Tag("t".into()),
        PurgeTarget::Refreshed { path: "u".into(), by: SwitchId(9) },
    ];
    assert_record_bytes(
        "01 016d 03 0173 04 00 0170 01 0171 02 0174 03 0175 09",
        Fact::Purge { author: name("m"), number: 3, purge: Purge { site: site(), targets } },
    );

    for (hex, pin) in [("00", Pin::Auto), ("01", Pin::Direct), ("02", Pin::Diverted)] {
        assert_record_bytes(&format!("02 0173 {hex}"), Fact::Pin { site: site(), pin });
    }

    let releases =
        Releases { current: hash("aa"), earlier: vec![hash("bb")], replaced: Some(hash("cc")) };
    let fact = Fact::Releases { site: site(), releases };
    assert_record_bytes("06 0173 aa*32 01 bb*32 01 cc*32", fact);
}

#[test]
fn acme_records_keep_their_bytes() {
    let key = || PrivateKey("k".into());
    let issued = IssuedCertificate {
        bundle: CertificateBundle { chain: "c".into(), key: key(), not_before: 1, not_after: 2 },
        directory: "d".into(),
        names: ["a".into()].into(),
        left_out: [("b".into(), "w".into())].into(),
        received: 3,
        tried: 4,
    };
    assert_record_bytes(
        "03 0173 0163 016b 01 02 0164 01 0161 01 0162 0177 03 04",
        Fact::Certificate { site: site(), issued: Arc::new(issued) },
    );

    let challenge = Challenge { name: name("a"), value: "v".into() };
    for (hex, stage) in [
        ("00 01 0161 0176", AttemptStage::Open(vec![challenge])),
        ("01 0177", AttemptStage::Failed("w".into())),
        ("02", AttemptStage::Done),
    ] {
        let attempt = OrderAttempt { stage, failures: 1, terms: vec![2], at: 3, pause: 4 };
        let fact = Fact::Attempt { site: site(), attempt };
        assert_record_bytes(&format!("04 0173 {hex} 01 01 02 03 04"), fact);
    }

    let account = Account { url: "u".into(), key: key() };
    let fact = Fact::Account { directory: "d".into(), email: Some("e".into()), account };
    assert_record_bytes("05 0164 01 0165 0175 016b", fact);
}

#[test]
fn record_keys_keep_their_checksums() {
    let keys = [
        RecordKey::State(site()),
        RecordKey::Purge(name("m"), 3),
        RecordKey::Pin(site()),
        RecordKey::Certificate(site()),
        RecordKey::Attempt(site()),
        RecordKey::Account("d".into(), Some("e".into())),
        RecordKey::Releases(site()),
    ];
    assert_eq!(
        keys.each_ref().map(checksum),
        [
            0x4584bfb2a0f04352,
            0x415673bd5934c7a9,
            0x65df7c0e89221460,
            0xa1edcf0ee44a080d,
            0x86949434189f5af1,
            0x1634bdf18b90b4a0,
            0x5f1e3b7c9d3c99ee
        ]
    );
}

#[test]
fn a_report_keeps_its_bytes() {
    let unfit = [
        (name("a"), UnfitReason::Certificate),
        (name("b"), UnfitReason::Shut(PublicPort::Http)),
        (name("c"), UnfitReason::Shut(PublicPort::Https)),
        (name("d"), UnfitReason::Leaving),
        (name("e"), UnfitReason::Behind),
    ];
    let report = Report {
        run: 1,
        sequence: 2,
        uptime: Duration::from_secs(3),
        served: Arc::new([(site(), Traffic { requests: 4, bytes: 5 })].into()),
        queue: 6,
        overloaded: true,
        unfit: Arc::new(unfit.into()),
        releases: Arc::new([(site(), 7)].into()),
    };
    assert_bytes(
        "03 01 02 0300 01 0173 04 05 06 01 05 0161 00 0162 0100 0163 0101 0164 02 0165 03 01 0173 07",
        Message::Report(report),
    );
}

#[test]
fn search_messages_keep_their_bytes() {
    let id = SearchId(1);
    let query = SearchQuery { id, asker: name("n"), object: ObjectId([0xdd; 16]), hops_left: 2 };
    assert_bytes("04 00 01 016e dd*16 02", Message::Search(SearchMessage::Query(query)));
    assert_bytes("04 01 01", Message::Search(SearchMessage::Found(id)));
    assert_bytes("04 02 01", Message::Search(SearchMessage::Missed(id)));
}

#[test]
fn handover_messages_keep_their_bytes() {
    for (hex, step) in [
        ("00 03", HandoverStep::RequestToGive { tasks: 3 }),
        ("01 03", HandoverStep::RequestToTake { tasks: 3 }),
        ("02 03", HandoverStep::Accept { count: 3 }),
        ("03", HandoverStep::Reject),
        ("04 01 0175 02", HandoverStep::Transfer { objects: vec![object()] }),
    ] {
        let message = HandoverMessage { exchange: ExchangeId(1), queue: 2, step };
        assert_bytes(&format!("0a 01 02 {hex}"), Message::Handover(message));
    }
}

#[test]
fn switch_messages_keep_their_bytes() {
    let prepare = |change| SwitchStep::Prepare(Arc::new(change));
    let release = |mode| ContentChange::Release { site: site(), release: hash("aa"), mode };
    let refresh = ContentChange::Refresh([(site(), vec!["u".into()])].into());
    let record = || Some(Box::new(record(Fact::Pin { site: site(), pin: Pin::Auto })));
    let announcement =
        Announcement { at: at(1000), lead: Duration::from_secs(2), record: record() };
    let status = |stage| SwitchStep::Status { echo: Some(at(1000)), clock: at(2000), stage };
    for (hex, step) in [
        ("00 00 0173 aa*32 00", prepare(release(ReleaseMode::Usual))),
        ("00 00 0173 aa*32 01", prepare(release(ReleaseMode::Rollback))),
        ("00 00 0173 aa*32 02", prepare(release(ReleaseMode::Clean))),
        ("00 01 01 0173 01 0175", prepare(refresh)),
        ("01 0100", SwitchStep::Poll { sent: at(1000) }),
        ("02 0100 0200 01 07016e 02 0173 00", SwitchStep::Announce(announcement)),
        ("03", SwitchStep::End),
        ("04 01 0100 0200 00", status(FollowerStage::Unaware)),
        ("04 01 0100 0200 01", status(FollowerStage::Preparing)),
        ("04 01 0100 0200 02 0177", status(FollowerStage::Failed("w".into()))),
        ("04 01 0100 0200 03 01 07016e 02 0173 00", status(FollowerStage::Ready(record()))),
        ("04 01 0100 0200 04", status(FollowerStage::Announced)),
        ("04 01 0100 0200 05", status(FollowerStage::Switched)),
    ] {
        let message = SwitchMessage { id: SwitchId(9), step };
        assert_bytes(&format!("11 09 {hex}"), Message::Switch(message));
    }
}
