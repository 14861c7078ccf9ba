//! What a node finds on its disk after a crash, after damage, or beside another process.

use std::time::Duration;
use std::{fs, thread};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::{Value, json};

use crate::kit::{Member, Pool, SITE, until};

const FIXTURE: &str = include_str!("../../../src/node/fixtures/ledger-1.json");
const LEDGER: &str = "state/a/ledger.json";

/// Pins the site as `floodway pin` does, and returns the record once the node has stored it.
fn pin(operator: &Member, pool: &Pool, pin: &str) -> Option<Value> {
    let ask = |command| operator.command(&pool["a"], &command).ok()?.get("done").cloned();
    let record = ask(json!({"command": "pin", "site": SITE, "pin": pin}))?;
    ask(json!({"command": "keep", "record": record})).map(|_| record)
}

fn kills(count: u64) {
    let pool = Pool::plan().shield("a").start();
    let (a, operator) = (&pool["a"], Member::operator(&pool));
    let (mut pins, mut drafts) = (0, 0);
    for seed in 0..count {
        let (mut random, acknowledged) = (ChaCha8Rng::seed_from_u64(seed), Mutex::new(Vec::new()));
        thread::scope(|scope| {
            let pinning = scope.spawn(|| {
                let mut states = ["diverted", "direct", "auto"].iter().cycle();
                while let Some(record) = pin(&operator, &pool, states.next().unwrap()) {
                    acknowledged.lock().push(record);
                }
            });
            let operator = &operator;
            scope.spawn(move || {
                let purge = json!({"site": SITE, "targets": [{"path": "/".repeat(500)}]});
                let command = json!({"command": "purge", "purge": purge});
                while !pinning.is_finished() && operator.command(a, &command).is_ok() {}
            });
            until("a pin is acknowledged", || !acknowledged.lock().is_empty());
            thread::sleep(Duration::from_micros(random.random_range(0..30_000)));
            a.kill();
        });
        drafts += usize::from(pool.path("state/a/ledger.new").exists());
        pool.start("a");

        let ledger: Value = serde_json::from_slice(&fs::read(pool.path(LEDGER)).unwrap()).unwrap();
        let mut records = ledger["records"].as_array().unwrap().iter();
        let stored = records.find(|record| record["fact"]["pin"].is_object()).expect("no pin");
        let (acknowledged, stamp) =
            (acknowledged.into_inner(), |record: &Value| record["version"]["stamp"].as_u64());
        assert!(stamp(stored) >= stamp(acknowledged.last().unwrap()), "seed {seed}: a pin is lost");
        for state in ["diverted", "direct"] {
            let is_obeyed = a.metric(&format!("floodway_site_pinned state={state}")) == 1.0;
            assert_eq!(is_obeyed, stored["fact"]["pin"]["pin"] == state, "seed {seed}");
        }
        pins += acknowledged.len();
    }
    println!("{count} kills, {drafts} of them in mid-write, lost none of {pins} acknowledged pins");
    assert!(fs::read_to_string(pool.path(LEDGER)).unwrap().contains("\"purge\""));
}

#[test]
fn a_node_that_is_killed_while_it_writes_starts_again_with_every_pin_that_it_acknowledged() {
    kills(12);
}

#[test]
#[ignore = "full size"]
fn three_hundred_kills() {
    kills(300);
}

#[test]
fn a_damaged_or_newer_ledger_is_named_and_left_as_it_is() {
    let pool = Pool::plan().proxies("a").write();
    fs::create_dir_all(pool.path("state/a")).unwrap();
    let in_format = |number| FIXTURE.replace("\"format\": 1", &format!("\"format\": {number}"));
    for (text, why) in [
        (String::new(), "is damaged"),
        (FIXTURE[..FIXTURE.len() / 2].into(), "is damaged"),
        ("\0".repeat(FIXTURE.len()), "is damaged"),
        (FIXTURE.replace("\"purge\"", "\"dance\""), "is damaged"),
        (in_format(0), "is damaged"),
        (in_format(2), "is from a newer Floodway"),
    ] {
        fs::write(pool.path(LEDGER), &text).unwrap();
        let ran = pool.run("run --node a");
        assert!(ran.code == Some(1) && ran.err.contains(&format!("{LEDGER} {why}")), "{ran:?}");
        assert_eq!(fs::read_to_string(pool.path(LEDGER)).unwrap(), text);
    }
    fs::write(pool.path(LEDGER), FIXTURE).unwrap();
    pool.start("a");
}

#[test]
fn a_second_process_is_kept_out_of_a_state_folder_that_is_in_use() {
    let pool = Pool::plan().proxies("a").start();
    let (body, address) = (pool.path("state/a/cache/0.body"), format!("address: {}", pool["a"].ip));
    fs::write(&body, "the first one's").unwrap();
    pool.write_variant("other.yaml", &address, &format!("{address}0"));

    let ran = pool.run("run --node a -c other.yaml");
    assert!(ran.code == Some(1) && ran.err.contains("another process is running from"), "{ran:?}");
    assert!(ran.err.contains("state/a") && body.exists());
}
