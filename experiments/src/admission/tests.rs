use std::time::Duration;

use super::pool::*;
use super::visitor::Crowd;

#[test]
fn explore() {
    let d = Scenario::default;
    let s = Duration::from_secs_f64;
    let c = Crowd::default;
    for (name, scenario) in [
        ("plain", Scenario { policy: Policy::PlainQueue, span: s(100.0), ..d() }),
        ("base", d()),
        ("random", Scenario { is_steady: false, ..d() }),
        ("no shield", Scenario { has_shield: false, ..d() }),
        ("no shield 8", Scenario { has_shield: false, proxies: 8, ..d() }),
        ("kill", Scenario { kill_at: Some(s(15.0)), ..d() }),
        ("kill leader", Scenario { kill_at: Some(s(15.0)), has_shield: false, proxies: 3, ..d() }),
        ("crawler", Scenario { crawler: 200.0, ..d() }),
        (
            "slow",
            Scenario { workers: 2, page_time: s(0.25), crowd: Crowd { rate: 30.0, ..c() }, ..d() },
        ),
        ("php5", Scenario { workers: 5, page_time: s(0.3), is_steady: false, ..d() }),
        ("healthy", Scenario { workers: 64, page_time: s(0.5), ..d() }),
        (
            "fast",
            Scenario {
                workers: 8,
                page_time: s(0.02),
                crowd: Crowd { rate: 1000.0, ..c() },
                ..d()
            },
        ),
        ("burst", Scenario { crowd: Crowd { rate: 2000.0, span: s(0.5), ..c() }, ..d() }),
        ("1 page", Scenario { crowd: Crowd { rate: 400.0, reading_times: vec![], ..c() }, ..d() }),
        (
            "2 page",
            Scenario { crowd: Crowd { rate: 200.0, reading_times: vec![s(1.0)], ..c() }, ..d() },
        ),
        (
            "12 page",
            Scenario { crowd: Crowd { rate: 50.0, reading_times: vec![s(1.0); 11], ..c() }, ..d() },
        ),
        (
            "think 10",
            Scenario {
                crowd: Crowd { span: s(40.0), reading_times: vec![s(10.0); 3], ..c() },
                ..d()
            },
        ),
        (
            "form 30",
            Scenario {
                crowd: Crowd {
                    span: s(30.0),
                    reading_times: vec![s(30.0), s(0.1), s(2.0), s(2.0)],
                    ..c()
                },
                ..d()
            },
        ),
        (
            "leavers",
            Scenario {
                span: s(60.0),
                crowd: Crowd { span: s(60.0), patience_in_line: Some(s(10.0)), ..c() },
                ..d()
            },
        ),
        (
            "keeps up",
            Scenario {
                workers: 8,
                crowd: Crowd { rate: 12.0, span: s(100.0), ..c() },
                is_steady: false,
                ..d()
            },
        ),
    ] {
        if std::env::var("D").is_ok_and(|it| it != name) {
            continue;
        }
        for seed in 0..3 {
            let o = scenario.run(seed);
            println!(
                "{name:12} fin {:.3} good {:.3} int {:.3} p90 {:.2} order {:.3} room {:.2}",
                o.finished, o.goodput, o.interrupted, o.page_p90, o.order, o.shown_room
            );
        }
    }
}
