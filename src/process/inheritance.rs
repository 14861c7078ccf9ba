//! Sockets that outlast a process: those that it is given, and the program that it gives them to.
//!
//! systemd passes sockets as sd_listen_fds(3) describes. A node that restarts by itself cannot
//! follow that, since it needs descriptors 3 and up, which the node's threads use. So it lists the
//! numbers that its sockets have.

use std::env;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, RawFd};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::io::{FdFlags, fcntl_getfd, fcntl_setfd};
use socket2::Socket;
use tokio::time::timeout;

/// Descriptors, with commas between them.
const LISTED: &str = "FLOODWAY_SOCKETS";
const SYSTEMD_VARIABLES: [&str; 3] = ["LISTEN_FDS", "LISTEN_FDNAMES", "LISTEN_PID"];

const DRY_RUN_TIMEOUT: Duration = Duration::from_secs(20);

/// Takes the sockets that this process was started with. Call it once, before any file is opened.
pub(crate) fn take_sockets() -> Result<Vec<Socket>> {
    let from_systemd = sd_notify::listen_fds().context("cannot take the sockets of $LISTEN_FDS")?;
    let mut numbers = Vec::from_iter(from_systemd);
    for number in env::var(LISTED).unwrap_or_default().split_terminator(',') {
        let parsed = number.parse().ok().filter(|number| *number > 2 && !numbers.contains(number));
        numbers.push(parsed.with_context(|| format!("${LISTED} lists {number:?}; unset it"))?);
    }
    let take = |number| {
        adopt(number).with_context(|| format!("cannot take the inherited descriptor {number}"))
    };
    numbers.into_iter().map(take).collect()
}

#[expect(unsafe_code, reason = "an inherited descriptor is only a number")]
fn adopt(number: RawFd) -> Result<Socket> {
    // SAFETY: this call only fails if the descriptor is not open.
    fcntl_getfd(unsafe { BorrowedFd::borrow_raw(number) })?;
    // SAFETY: it is open, it is listed once, and this process has opened nothing yet.
    let socket = unsafe { Socket::from_raw_fd(number) };
    socket.set_cloexec(true)?;
    Ok(socket)
}

/// This process's command line. It runs whichever program is now at that path.
fn own_command() -> Command {
    let mut words = env::args_os();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).env_remove(LISTED);
    for name in SYSTEMD_VARIABLES {
        command.env_remove(name);
    }
    command
}

/// Fails unless the program that [`exec`] would run starts, and accepts the pool file.
pub(crate) async fn dry_run() -> Result<()> {
    let mut command = tokio::process::Command::from(own_command());
    let program = command.as_std().get_program().display().to_string();
    command.arg("--dry-run").stdout(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true);
    let child = command.spawn().with_context(|| format!("cannot run {program}"))?;
    let ended = timeout(DRY_RUN_TIMEOUT, child.wait_with_output()).await;
    let output = ended.with_context(|| format!("{program} hangs"))??;
    let said = String::from_utf8_lossy(&output.stderr);
    let said = Vec::from_iter(said.split_whitespace()).join(" ");
    ensure!(output.status.success(), "{program} would not start ({}): {said}", output.status);
    Ok(())
}

/// Replaces this process with a new run of its command line, which inherits `sockets`. It returns
/// only with an error.
pub(crate) fn exec(sockets: &[Socket]) -> Result<()> {
    for socket in sockets {
        fcntl_setfd(socket, FdFlags::empty()).context("cannot pass on a socket")?;
    }
    let numbers = Vec::from_iter(sockets.iter().map(|socket| socket.as_raw_fd().to_string()));
    let mut command = own_command();
    let error = command.env(LISTED, numbers.join(",")).exec();
    Err(error).with_context(|| format!("cannot run {}", command.get_program().display()))
}
