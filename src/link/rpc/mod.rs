//! Requests and replies: the one layer under commands, publishing, the store and visitors' peers.
//!
//! - `channel`: one connection's messages, with a [`Protocol`]'s time-out and error texts.
//! - `reply`: the JSON [`Reply`] of commands and publishing, with keep-alives and refusals.
//! - `server`: the accept loop, with its [`Limit`] on connections.
//! - `calls`: calls of one frame each way over reused connections, for the store and for peers.

mod calls;
mod channel;
mod reply;
mod server;
#[cfg(test)]
pub(crate) mod testing;

pub(crate) use self::calls::{Client, Connection, MAX_CALLERS, answer_calls};
pub(crate) use self::channel::{Channel, Protocol};
pub(crate) use self::reply::Reply;
pub(crate) use self::server::{Limit, serve};
