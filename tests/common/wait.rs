//! Waiting for a condition, and watching that one holds.

use std::fmt::Debug;
use std::thread::sleep;
use std::time::{Duration, Instant};

/// How long to wait for anything that should happen. Only a failing test waits this long, so it can
/// be generous.
pub(crate) const DEADLINE: Duration = Duration::from_secs(40);
const POLL: Duration = Duration::from_millis(40);

#[track_caller]
pub(crate) fn until(what: &str, condition: impl FnMut() -> bool) {
    until_eq(what, condition, true);
}

#[track_caller]
pub(crate) fn until_eq<T: Debug + PartialEq<U>, U: Debug>(
    what: &str,
    look: impl FnMut() -> T,
    wanted: U,
) {
    until_eq_within(DEADLINE, what, look, wanted);
}

/// For what takes longer than [`DEADLINE`] by design.
#[track_caller]
pub(crate) fn until_within(deadline: Duration, what: &str, condition: impl FnMut() -> bool) {
    until_eq_within(deadline, what, condition, true);
}

/// Like [`until_eq`], for what takes longer than [`DEADLINE`] by design.
#[track_caller]
pub(crate) fn until_eq_within<T, U>(
    deadline: Duration,
    what: &str,
    mut look: impl FnMut() -> T,
    wanted: U,
) where
    T: Debug + PartialEq<U>,
    U: Debug,
{
    let start = Instant::now();
    loop {
        let seen = look();
        if seen == wanted {
            return;
        }
        assert!(start.elapsed() < deadline, "{what}: still {seen:?}, and never {wanted:?}");
        sleep(POLL);
    }
}

/// Checks that a value does not change. Choose `seconds` well past the time in which a fault would
/// change it.
#[track_caller]
pub(crate) fn throughout_eq<T, U>(seconds: u64, what: &str, mut look: impl FnMut() -> T, wanted: U)
where
    T: Debug + PartialEq<U>,
    U: Debug,
{
    let start = Instant::now();
    while start.elapsed().as_secs() < seconds {
        assert_eq!(look(), wanted, "{what}, after {:.1?}", start.elapsed());
        sleep(POLL);
    }
}
