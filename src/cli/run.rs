//! `floodway run`: runs one node of the pool. The work is in [`crate::node`].

use std::path::Path;
use std::{io, process, thread};

use floodway_overlay::names::NodeId;

use crate::config::{Config, FilesToLoad};
use crate::node;
use crate::process::{inheritance, logging};

pub(crate) fn run(path: &Path, node: &NodeId, log: logging::Options) -> anyhow::Result<()> {
    // The log is written out before the program is replaced.
    match log.during(|| node::run(path, node))? {
        Some(sockets) => inheritance::exec(&sockets),
        None => Ok(()),
    }
}

/// For `--dry-run`.
pub(crate) fn dry_run(path: &Path, node: &NodeId) -> anyhow::Result<()> {
    Config::load(path, FilesToLoad::Node(node))?;
    Ok(())
}

/// For `--tethered`. The parent process holds the other end of standard input, and the kernel
/// closes that end however the parent ends, even by SIGKILL.
pub(crate) fn exit_when_stdin_closes() {
    thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        process::exit(0);
    });
}
