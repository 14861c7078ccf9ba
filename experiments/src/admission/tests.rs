//! What the shipping scheduler and waiting room must reach, on virtual time.

use std::time::Duration;

use super::outcome::Outcome;
use super::pool::{Policy, Scenario};
use super::visitor::Crowd;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// All finish, with quick pages, without errors and in order.
#[track_caller]
fn assert_all_get_through(scenario: &Scenario, goodput: f64) {
    for outcome in (0..3).map(|seed| scenario.run(seed)) {
        let Outcome { finished, interrupted, page_p90, order, .. } = outcome;
        assert!(finished == 1.0 && outcome.goodput >= goodput, "{outcome:?}");
        assert!(interrupted < 0.01 && order >= 0.95, "{outcome:?}");
        assert!(page_p90 < 2.0 || scenario.crowd.reading_times.is_empty(), "{outcome:?}");
    }
}

#[test]
fn a_plain_queue_collapses_at_ten_times_capacity() {
    let plain = Scenario { policy: Policy::PlainQueue, span: seconds(100), ..Scenario::default() };
    let outcome = plain.run(0);
    assert!(outcome.goodput < 0.2 && outcome.interrupted > 0.5, "{outcome:?}");
}

#[test]
fn at_ten_times_capacity_all_get_through_with_a_shield_or_without() {
    assert_all_get_through(&Scenario::default(), 0.9);
    assert_all_get_through(&Scenario { is_steady: false, ..Scenario::default() }, 0.85);
    for proxies in [2, 8] {
        assert_all_get_through(
            &Scenario { has_shield: false, proxies, ..Scenario::default() },
            0.85,
        );
    }
}

#[test]
fn the_line_keeps_its_order_when_a_proxy_or_its_leader_dies() {
    for has_shield in [true, false] {
        let kill_at = Some(seconds(15));
        let outcome = Scenario { has_shield, kill_at, proxies: 3, ..Scenario::default() }.run(0);
        assert!(outcome.finished == 1.0 && outcome.order > 0.98, "{outcome:?}");
    }
}

#[test]
fn a_crawler_holds_no_place_in_line() {
    assert_all_get_through(&Scenario { crawler: 200.0, ..Scenario::default() }, 0.85);
}

#[test]
fn those_who_leave_the_line_leave_no_capacity_idle() {
    let crowd =
        Crowd { span: seconds(60), patience_in_line: Some(seconds(10)), ..Crowd::default() };
    let outcome = Scenario { span: seconds(60), crowd, ..Scenario::default() }.run(0);
    assert!(outcome.finished < 0.2 && outcome.goodput > 0.85, "{outcome:?}");
}

#[test]
fn the_pace_follows_the_work_of_a_session() {
    for (rate, pages) in [(400.0, 1), (200.0, 2), (50.0, 12)] {
        let crowd = Crowd { rate, reading_times: vec![seconds(1); pages - 1], ..Crowd::default() };
        assert_all_get_through(&Scenario { crowd, ..Scenario::default() }, 0.8);
    }
}

#[test]
fn nobody_sees_the_room_while_the_origin_keeps_up() {
    let crowd = Crowd { rate: 12.0, span: seconds(100), ..Crowd::default() };
    let outcome = Scenario { workers: 8, is_steady: false, crowd, ..Scenario::default() }.run(0);
    assert_eq!((outcome.finished, outcome.shown_room), (1.0, 0.0));
}

#[test]
fn the_pace_recovers_quickly_when_an_origin_that_hung_answers_again() {
    // The origin needs 60 s for the crowd, so 0.67 is the most that is possible.
    let outcome = Scenario { outage: seconds(0)..seconds(30), ..Scenario::default() }.run(0);
    assert!(outcome.finished == 1.0 && outcome.goodput > 0.5, "{outcome:?}");
}

#[test]
fn a_crowd_that_arrives_by_a_form_is_not_let_in_faster_than_its_forms_come_back() {
    let crowd = Crowd { resend_time: Some(seconds(2)), ..Crowd::default() };
    assert_all_get_through(&Scenario { crowd, ..Scenario::default() }, 0.88);
}
