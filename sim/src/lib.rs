//! The harness on which tests and experiments drive state machines, on virtual time.
//!
//! - [`simulation`] is the clock, the queue of steps and each node's alarm. Start there.
//! - [`machine`] is what the simulation needs from a state machine.
//! - [`network`] is what happens to a message on its way: latency, loss and cuts.
//!
//! Nothing here reads a real clock or an unordered map, so one seed gives one history.

pub mod machine;
pub mod network;
mod queue;
pub mod simulation;
