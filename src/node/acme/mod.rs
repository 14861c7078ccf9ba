//! Keeps every site's certificate current, with no restart.
//!
//! A node that serves HTTP has [`serving`] swap in what is newest: from the site's [`files`], or
//! from the pool's records. A DNS node also takes its turns at [`ordering`]. The overlay says whose
//! turn it is, and an [`order`] is the talk with the authority, through a [`client`].
//!
//! Both tasks read the pool file afresh as they go, so that a reload cuts no order short.

mod account;
mod client;
mod files;
mod order;
mod ordering;
mod problem;
mod serving;
mod signing;

use std::time::Duration;

pub(crate) use self::ordering::{log, order};
pub(crate) use self::serving::{Installer, is_worse};

/// How often the pool is asked what is due, and the authority how far it has got at first.
const TICK: Duration = Duration::from_millis(200);
