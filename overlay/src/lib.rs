//! Every decision that Floodway nodes make together, as state machines with no I/O.
//!
//! Time and randomness come in as arguments, and what to send comes out of `poll_*`. The daemon
//! drives these machines with sockets and the tests with an event queue, so both run the same code.
//!
//! [`Member`] is one node's whole part. Each machine inside it can also be driven alone, with an
//! [`Outbox`] to collect what it says.

pub mod acme;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod chord;
mod compat;
pub mod content;
pub mod divert;
pub mod handover;
pub mod ledger;
pub mod member;
pub mod membership;
mod message;
pub mod names;
pub mod origin_limit;
pub mod outbox;
pub mod placement;
pub mod publish;
pub mod purge;
mod record;
pub mod reports;
pub mod roster;
pub mod routing;
pub mod steering;
pub mod ticket_keys;
pub mod time;

pub use compat::*;
