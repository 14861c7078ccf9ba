//! Runs independent simulations on every core.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

/// Returns the result of each case, in the order of `cases`.
pub fn sweep<C: Sync, R: Send + Sync>(cases: &[C], run: impl Fn(&C) -> R + Sync) -> Vec<R> {
    let results: Vec<_> = cases.iter().map(|_| OnceLock::new()).collect();
    let taken = AtomicUsize::new(0);
    let work = || {
        loop {
            let index = taken.fetch_add(1, Ordering::Relaxed);
            let Some(case) = cases.get(index) else { break };
            results[index].get_or_init(|| run(case));
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(work);
        }
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_their_cases() {
        let cases: Vec<u32> = (0..1000).collect();
        assert!(sweep(&cases, |n| n * 2).into_iter().eq((0..2000).step_by(2)));
    }
}
