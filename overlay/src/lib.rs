//! Every decision that Floodway nodes make together, as state machines with no I/O.
//!
//! Time and randomness come in as arguments, and messages and events come out of `poll_*` methods.
//! The daemon drives the machines with sockets, and the tests and experiments drive them with an
//! event queue, so all run the same code.
//!
//! Start at [`member`], which joins the machines of one node. Each group below imports only from
//! itself and from the groups before it.
//!
//! - **Plain data:** [`time`], [`content`] and [`names`]; [`protocol`], all that is sent or stored;
//!   [`roster`], from the pool file; [`event`] and [`outbox`], the machines' output.
//! - **What a node knows:** [`placement`], [`membership`], [`ledger`] and [`reports`]. The features
//!   that use the ledger get it in a `context`.
//! - **Where visitors go:** [`divert`], [`steering`] and [`handover`].
//! - **Where a miss goes:** [`origin_limit`] and [`routing`].
//! - **Spending the origin:** [`scheduler`], [`waiting_room`] and [`admission`].
//! - **Changing content:** [`purge`] and [`publish`].
//! - **TLS:** [`acme`] and [`ticket_keys`].
//!
//! [`chord`] stands apart. It is the ring of the visitors' peers, which are not members of a pool.

pub mod acme;
pub mod admission;
#[cfg(any(test, feature = "checks"))]
pub mod checks;
pub mod chord;
pub mod content;
mod context;
pub mod divert;
pub mod event;
pub mod handover;
pub mod ledger;
pub mod member;
pub mod membership;
pub mod names;
pub mod origin_limit;
pub mod outbox;
pub mod placement;
pub mod protocol;
pub mod publish;
pub mod purge;
pub mod reports;
pub mod roster;
pub mod routing;
pub mod scheduler;
pub mod steering;
pub mod ticket_keys;
pub mod time;
pub mod waiting_room;
