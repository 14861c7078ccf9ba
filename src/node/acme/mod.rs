//! Keeps every site's certificate current, with no restart.
//!
//! A node that serves HTTP [`install`]s the newest certificate, from the site's [`files`] or from
//! the ledger. A [`dns_node`] answers challenges, and places an [`order`](mod@order) when the
//! overlay says that it is its turn.
//!
//! Both tasks keep running through a reload, so that a reload never interrupts an order.

mod account;
mod client;
mod dns_node;
mod files;
mod install;
mod order;
mod problem;
mod signing;

use std::time::Duration;

pub(crate) use self::dns_node::order;
pub(crate) use self::install::{Installer, is_worse};

/// How often the pool is asked what is due. It is also the first pause in polling the authority.
const TICK: Duration = Duration::from_millis(200);
