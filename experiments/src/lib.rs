//! Seeded simulations that drive the state machines of `floodway-overlay` on virtual time.
//!
//! A scenario is a function from a seed to [`Findings`]. It reads no clock and no unordered map,
//! so the same seed gives the same bytes. Only [`handover::replay`], [`publish::real`] and
//! [`store::real`] run real processes.

pub mod agenda;
pub mod chart;
mod demand;
mod findings;
pub mod flip;
pub mod growth;
pub mod handover;
pub mod peers;
pub mod placement;
mod processes;
pub mod publish;
pub mod search;
pub mod store;
pub mod sweep;
pub mod table;

pub use findings::Findings;
