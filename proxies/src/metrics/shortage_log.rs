//! The warning that a node refuses visitors because it is short of descriptors or memory.

use std::fmt;

use floodway_http::log_throttle::LogThrottle;

/// All causes share one throttle, since they have one remedy.
#[derive(Default)]
pub(crate) struct ShortageLog(LogThrottle);

impl ShortageLog {
    pub(crate) fn warn(&self, cause: fmt::Arguments<'_>) {
        if self.0.is_due() {
            tracing::warn!(
                "turning visitors away: {cause}; a higher limit on open files allows more, \
                 if there is memory for them"
            );
        }
    }
}
