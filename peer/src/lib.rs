//! The visitors' shared cache: a forward proxy on each machine, and a directory of who holds what.

pub mod directory;
pub mod proxy;
