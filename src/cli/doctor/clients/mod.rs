//! Small [`dns`], [`http`] and [`tls`] clients, which show the checks exactly what a server sends.
//! [`browser`] visits pages, and reads them with [`html`].

pub(crate) mod browser;
pub(crate) mod dns;
pub(crate) mod html;
pub(crate) mod http;
pub(crate) mod tls;

use std::io::{self, ErrorKind};

/// Whether the cause is on this machine, as when it has no IPv6. That says nothing about the
/// server.
pub(crate) fn is_local_failure(error: &io::Error) -> bool {
    let lacks_family = error.raw_os_error() == Some(rustix::io::Errno::AFNOSUPPORT.raw_os_error());
    lacks_family
        || matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable)
}
