//! The messages by which one proxy hands large responses over to another.

use serde::{Deserialize, Serialize};

use crate::names::ObjectRef;

/// Drawn at random by the node that starts an exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ExchangeId(pub(crate) u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandoverMessage {
    pub(crate) exchange: ExchangeId,
    /// The sender's queue length, which is more recent than its gossip.
    pub(crate) queue: usize,
    pub(crate) step: HandoverStep,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum HandoverStep {
    RequestToGive { tasks: usize },
    RequestToTake { tasks: usize },
    Accept { count: usize },
    Reject,
    Transfer { objects: Vec<ObjectRef> },
}

impl HandoverMessage {
    pub const KINDS: [&str; 4] = ["request", "accept", "reject", "transfer"];

    /// One of [`Self::KINDS`].
    pub fn kind(&self) -> &'static str {
        Self::KINDS[match self.step {
            HandoverStep::RequestToGive { .. } | HandoverStep::RequestToTake { .. } => 0,
            HandoverStep::Accept { .. } => 1,
            HandoverStep::Reject => 2,
            HandoverStep::Transfer { .. } => 3,
        }]
    }
}
