//! A problem with its fix, as the status, the page and `doctor` all show it.

use std::fmt;

/// Both parts are whole sentences, with any command between backticks.
#[derive(Debug)]
pub(crate) struct Concern {
    /// Whether it makes `doctor` fail, and not only warn.
    pub(crate) is_failure: bool,
    pub(crate) problem: String,
    pub(crate) fix: String,
}

impl Concern {
    pub(super) fn warning(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { is_failure: false, problem: problem.into(), fix: fix.into() }
    }

    pub(super) fn failure(problem: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { is_failure: true, ..Self::warning(problem, fix) }
    }
}

impl fmt::Display for Concern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.problem, self.fix)
    }
}
