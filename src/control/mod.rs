//! An operator's commands to a running pool, over the overlay port.
//!
//! - `command`: the commands, and what each returns.
//! - `protocol`: how one command and its reply cross a connection.
//! - `operator`: the client that the command line uses.

mod command;
mod operator;
mod protocol;
pub(crate) mod stats;

pub(crate) use self::command::{Command, Confirmation};
pub(crate) use self::operator::{Operator, warn_of_down_nodes};
pub(crate) use self::protocol::{UNKNOWN_COMMAND, answer};
