//! Which nodes are up, and which of them this node works with.
//!
//! - `swim` runs the membership protocol.
//! - `stall_detector` notices sooner that a node has stalled, while a fill waits for that node.
//! - `subsets` chooses this node's hand-over partners, and the proxies whose ports it checks.

mod stall_detector;
mod subsets;
mod swim;

pub(crate) use self::stall_detector::StallDetector;
pub use self::subsets::Partners;
pub(crate) use self::subsets::Subsets;
pub(crate) use self::swim::Membership;
