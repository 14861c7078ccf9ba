//! Skips a test that needs something which this machine lacks. With `CI=true`, which `.ci/run`
//! sets, the test fails instead.

use std::env;
use std::ffi::OsStr;
use std::io::{self, Write};

/// Reports that the test is skipped, or panics in CI. The caller must then end the test.
#[track_caller]
pub(crate) fn skip(missing: &str) {
    assert!(env::var("CI").as_deref() != Ok("true"), "this test needs {missing}");
    skip_even_in_ci(missing);
}

/// For what no script can install.
pub(crate) fn skip_even_in_ci(missing: &str) {
    // Unlike `eprintln!`, this is shown for a test that passes.
    let _ = writeln!(io::stderr(), "skipped: this test needs {missing}");
}

/// Returns `is_present`, after calling [`skip`] if it is false.
#[track_caller]
pub(crate) fn require(is_present: bool, what: &str) -> bool {
    if !is_present {
        skip(what);
    }
    is_present
}

/// Returns whether all `programs` are on the `PATH`, after calling [`skip`] if they are not.
#[track_caller]
pub(crate) fn require_programs(programs: &[&str]) -> bool {
    require_programs_in(env::var_os("PATH").unwrap_or_default(), programs)
}

/// Like [`require_programs`], for another search path.
#[track_caller]
pub(crate) fn require_programs_in(path: impl AsRef<OsStr>, programs: &[&str]) -> bool {
    let is_missing = |name: &&str| !env::split_paths(&path).any(|it| it.join(name).exists());
    let missing = Vec::from_iter(programs.iter().copied().filter(is_missing));
    require(missing.is_empty(), &format!("{}, which .ci/run installs", missing.join(", ")))
}
