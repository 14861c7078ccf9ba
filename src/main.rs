//! The `floodway` command.

mod cli;
mod config;
mod control;
mod link;
mod node;
mod probe;
mod process;
mod publish;
mod sitemap;
mod status;
mod store;
mod text;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;

use crate::cli::{Cli, UsageError};
use crate::config::ConfigError;
use crate::process::logging;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The status with which `clap` ends on bad usage, and which a bad pool file shares.
const BAD_USAGE: u8 = 2;

fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if !error.is::<logging::Logged>() {
                // With standard error closed too, the status is all that is left to say it with.
                let _ = writeln!(io::stderr(), "error: {error:#}");
            }
            let is_bad_usage = error.is::<ConfigError>() || error.is::<UsageError>();
            if is_bad_usage { BAD_USAGE.into() } else { ExitCode::FAILURE }
        }
    }
}

/// Whether standard output was closed early, as by `| head`.
///
/// Only a bare error counts: one from a socket comes wrapped in what was being attempted.
fn reader_left(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
