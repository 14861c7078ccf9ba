//! Seeded simulations that drive Floodway's own state machines on the harness `floodway-sim`.
//!
//! A scenario is a function from a seed to [`findings::Findings`]. It reads no clock and no
//! unordered map, so the same seed gives the same bytes. Only [`handover::replay`],
//! [`publish::real`] and [`store::real`] run real processes.
//!
//! - Scenarios: [`admission`], [`divert`], [`growth`], [`handover`], [`peers`], [`placement`], [`publish`],
//!   [`search`] and [`store`].
//! - Their output: [`findings`] is a [`table`] and a [`chart`].
//! - What they share: `arrivals` models visitors, `processes` starts real nodes, `statistics` has
//!   percentiles, and [`sweep`] runs cases in parallel.

pub mod admission;
mod arrivals;
pub mod chart;
pub mod divert;
pub mod findings;
pub mod growth;
pub mod handover;
pub mod peers;
pub mod placement;
mod processes;
pub mod publish;
pub mod search;
mod statistics;
pub mod store;
pub mod sweep;
pub mod table;
