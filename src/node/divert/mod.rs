//! What an operator or a reload changes about where visitors go. The monitor's part is in
//! [`monitor`](super::monitor), and the name server's in [`dns`](super::dns).

pub(super) mod pin;
pub(super) mod removed_sites;
