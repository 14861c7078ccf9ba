//! What a node tells systemd, as sd_notify(3) describes it. Without systemd nothing is sent.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use sd_notify::NotifyState;
use tracing::warn;

/// The name of all of a node's sockets in the file descriptor store.
const SOCKETS: NotifyState<'_> = NotifyState::FdName("floodway");

pub(crate) fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// Sets the line that `systemctl status` shows.
pub(crate) fn show(status: &str) {
    notify(&[NotifyState::Status(status)]);
}

/// The node has begun to stop, and must not be killed for this long.
pub(crate) fn stopping(within: Duration) {
    let microseconds = within.as_micros().try_into().unwrap_or(u32::MAX);
    notify(&[NotifyState::Stopping, NotifyState::ExtendTimeoutUsec(microseconds)]);
}

/// How long systemd waits for [`feed_watchdog`] before it kills the node, if it does.
pub(crate) fn watchdog_timeout() -> Option<Duration> {
    sd_notify::watchdog_enabled()
}

pub(crate) fn feed_watchdog() {
    notify(&[NotifyState::Watchdog]);
}

/// Has systemd keep a socket open, and give it to the next process.
pub(crate) fn store_socket(socket: BorrowedFd<'_>) {
    report(sd_notify::notify_with_fds(&[NotifyState::FdStore, SOCKETS], &[socket]));
}

/// Has systemd close its copies of the stored sockets. It does so a moment later.
pub(crate) fn remove_stored_sockets() {
    notify(&[NotifyState::FdStoreRemove, SOCKETS]);
}

fn notify(states: &[NotifyState<'_>]) {
    report(sd_notify::notify(states));
}

fn report(sent: io::Result<()>) {
    if let Err(error) = sent {
        warn!("cannot reach systemd at $NOTIFY_SOCKET: {error}");
    }
}
