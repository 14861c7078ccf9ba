//! Carries packets between sockets and a [`Server`](crate::server::Server).
//!
//! [`udp`] and [`tcp`] have the loops. `udp_port` has the system calls for batches of UDP packets.

pub mod tcp;
pub mod udp;
pub(crate) mod udp_port;

pub use self::udp_port::UdpPort;
