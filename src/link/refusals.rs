//! Counts what the overlay port has refused.

use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

#[derive(Clone)]
pub(crate) struct Refusals {
    all: IntCounterVec,
    /// Callers without the secret.
    pub(super) strangers: IntCounter,
    /// Connections for a purpose that this version does not know.
    pub(super) purposes: IntCounter,
    /// Operators' commands that this version does not know.
    pub(crate) commands: IntCounter,
}

impl Refusals {
    pub(super) fn new() -> Self {
        let about = "Callers and commands that the overlay port refused, by the reason";
        let all =
            IntCounterVec::new(Opts::new("floodway_overlay_refusals_total", about), &["reason"])
                .expect("the names are valid");
        let [strangers, purposes, commands] = ["stranger", "unknown-purpose", "unknown-command"]
            .map(|reason| all.with_label_values(&[reason]));
        Self { all, strangers, purposes, commands }
    }

    pub(crate) fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        registry.register(Box::new(self.all.clone()))
    }
}
