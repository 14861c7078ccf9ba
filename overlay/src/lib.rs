//! Every decision that Floodway nodes make together, as state machines with no I/O.
//!
//! Time and randomness come in as arguments, and what to send comes out of `poll_*`. The daemon
//! drives these machines with sockets and the tests with an event queue, so both run the same code.

mod home;
mod names;
mod roster;

pub use home::rank;
pub use names::{NameError, NodeId, ObjectId, SiteName};
pub use roster::{Monitoring, Push, Release, Role, Roster, Scope, Trigger};
