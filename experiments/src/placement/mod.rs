//! `placement`: where 10,000 nodes keep copies of one object, while regional crowds come and go.
//!
//! `plane` is where the nodes are, and `pool` moves the requests. The paper's model advances in
//! whole cycles, so this scenario needs no event queue.

mod plane;
mod pool;

use std::ops::Range;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use self::pool::{Mode, Pool};
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::sweep::sweep;
use crate::table::Table;

/// Requests in a cycle.
const BACKGROUND: usize = 30;
const CROWD: usize = 100;
const RADIUS: i32 = 1000;
const NORTH_WEST: (i32, i32) = (-4000, 4000);
const NORTH_EAST: (i32, i32) = (3900, 3900);
const CROWDS: [(Range<u32>, (i32, i32)); 4] = [
    (1000..2000, NORTH_WEST),
    (2500..3500, NORTH_EAST),
    (4000..5000, NORTH_WEST),
    (4000..5000, NORTH_EAST),
];
const CYCLES: u32 = 5500;
/// The cycles in one sample.
const STEP: u32 = 25;
const MAPS: [(u32, &str); 3] = [(975, "Before"), (1250, "One crowd"), (4250, "Two crowds")];

const MODES: [(Mode, &str); 5] = [
    (Mode::Demand, "demand"),
    (Mode::DemandOnTrial, "demand with trial copies"),
    (Mode::Owner, "owner"),
    (Mode::Fixed, "400 fixed"),
    (Mode::NoCopies, "no copies"),
];

struct Sample {
    /// The first cycle after the sample.
    cycle: u32,
    /// The mean wait of the requests that were answered.
    wait: f64,
    answered: usize,
    holders: Vec<usize>,
}

pub fn run(seed: u64) -> Findings {
    let runs = sweep(&MODES, |&(mode, _)| simulate(mode, CYCLES, seed));
    let named = || MODES.iter().map(|(_, name)| name).zip(&runs);
    let mut table = Table::new("mode,cycle,wait_cycles,answered,copies");
    for (name, samples) in named() {
        for Sample { cycle, wait, answered, holders } in samples {
            table.row(&[name, cycle, &format_args!("{wait:.1}"), answered, &holders.len()]);
        }
    }
    let over_time = |title: &str, unit: &str, measure: fn(&Sample) -> f64| {
        let point = |sample: &Sample| (sample.cycle.into(), measure(sample));
        let series = named().map(|(name, samples)| Series::new(name, samples.iter().map(point)));
        let y = Axis::log(&format!("{unit} (log scale)"));
        Panel { title: title.into(), x: Axis::linear("Cycle"), y, series: series.collect() }
    };
    let timelines = vec![
        over_time("Mean wait", "Cycles", |sample| sample.wait),
        over_time("Copies", "Nodes", |sample| sample.holders.len() as f64),
    ];
    let rows = vec![
        Row { title: String::new(), panels: timelines },
        Row {
            title: "Where the copies are".into(),
            panels: MAPS.map(|it| map(&runs[0], it)).into(),
        },
    ];
    Findings { table, figure: Figure { title: "Placing copies for regional crowds".into(), rows } }
}

fn map(samples: &[Sample], (cycle, name): (u32, &str)) -> Panel {
    let holders = samples.iter().filter(|it| it.cycle == cycle).flat_map(|it| &it.holders);
    let points = holders.map(|&node| plane::position(node)).map(|(x, y)| (x.into(), y.into()));
    let axis = |title| Axis::plane(title).reaching(-5000.0).reaching(5000.0);
    let series = vec![Series::new(MODES[0].1, points)];
    Panel { title: format!("{name}: cycle {cycle}"), x: axis("x"), y: axis("y"), series }
}

fn simulate(mode: Mode, cycles: u32, seed: u64) -> Vec<Sample> {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    let mut pool = Pool::new(mode, &mut rng);
    let crowds = CROWDS.map(|(span, centre)| (span, plane::within(RADIUS, centre)));
    let sample = |first: u32| {
        let mut waits = Vec::new();
        for cycle in first..first + STEP {
            let mut askers =
                Vec::from_iter((0..BACKGROUND).map(|_| rng.random_range(0..plane::NODES)));
            for (_, area) in crowds.iter().filter(|(span, _)| span.contains(&cycle)) {
                askers.extend(area.sample(&mut rng, CROWD));
            }
            waits.extend(pool.cycle(cycle, askers.into_iter()));
        }
        let wait = waits.iter().copied().map(f64::from).sum::<f64>() / waits.len() as f64;
        Sample { cycle: first + STEP, wait, answered: waits.len(), holders: pool.holders() }
    };
    (0..cycles).step_by(STEP as usize).map(sample).collect()
}

#[test]
fn demand_meets_a_crowd_within_150_cycles_and_gives_up_half_its_copies_after_it() {
    let samples = simulate(Mode::Demand, 2300, 1);
    let during = |span: Range<u32>| samples.iter().filter(move |it| span.contains(&(it.cycle - 1)));
    let calm = during(500..1000).map(|it| it.wait).sum::<f64>() / during(500..1000).count() as f64;
    assert!(during(1125..2000).all(|it| it.wait < calm), "{calm}");
    let most = |span| during(span).map(|it| it.holders.len()).max().unwrap();
    assert!(2 * most(2200..2300) <= most(1000..2000));
}
