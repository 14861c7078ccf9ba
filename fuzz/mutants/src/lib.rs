//! Runs a fuzz target's check in an ordinary test, on its seeds and on mutants of them. A mutant is
//! a seed with a few random changes. [`Seeds`] reads the seeds.

mod seeds;

use std::panic;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub use seeds::Seeds;

/// Runs `check` on the seeds of `target`, and then on `mutants` mutants, which are the same on
/// every run.
///
/// The parser must accept a twentieth of the mutants. Otherwise they would test little but its
/// first error.
pub fn survive(target: &str, mutants: usize, check: fn(&[u8]) -> bool) {
    let passes = |input: &[u8]| {
        panic::catch_unwind(|| check(input))
            .unwrap_or_else(|_| panic!("{target} fails on b\"{}\"", input.escape_ascii()))
    };
    let (seeds, mut rng) = (Seeds::of(target), ChaCha8Rng::seed_from_u64(0));
    seeds.inputs.iter().for_each(|input| _ = passes(input));
    let accepted = (0..mutants).filter(|_| passes(&mutant(&seeds, &mut rng))).count();
    assert!(accepted >= mutants / 20, "{target} accepts only {accepted} of {mutants} mutants");
}

/// Returns a seed with one to four random changes.
fn mutant(seeds: &Seeds, rng: &mut ChaCha8Rng) -> Vec<u8> {
    let mut input = pick(&seeds.inputs, rng).to_vec();
    for _ in 0..rng.random_range(1..=4) {
        let start = rng.random_range(0..=input.len());
        let end = input.len().min(start + rng.random_range(1..8));
        let (old, new) = match rng.random_range(0..10) {
            0 => (start..input.len(), Vec::new()),
            1 => (start..end, Vec::new()),
            2 => (start..start, vec![rng.random()]),
            3 | 4 => (start..start, pick(&seeds.words, rng).to_vec()),
            5 => (start..end, pick(&seeds.words, rng).to_vec()),
            6 => {
                let other = pick(&seeds.inputs, rng);
                let piece = other.iter().skip(rng.random_range(0..=other.len()));
                (start..start, piece.take(rng.random_range(1..64)).copied().collect())
            }
            _ => {
                let flipped = input.get(start).map(|byte| byte ^ 1 << rng.random_range(0..8));
                (start..end.min(start + 1), Vec::from_iter(flipped))
            }
        };
        input.splice(old, new);
    }
    input
}

fn pick<'a>(choices: &'a [Vec<u8>], rng: &mut ChaCha8Rng) -> &'a [u8] {
    choices.choose(rng).expect("a target has both seeds and words")
}
