//! `floodway man-pages`: writes manual pages, made from clap's definitions.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::Cli;

/// Writes `floodway.1`, and a page for each command.
pub(crate) fn run(folder: &Path) -> Result<()> {
    let write = || {
        fs::create_dir_all(folder)?;
        clap_mangen::generate_to(Cli::command(), folder)
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))
}
