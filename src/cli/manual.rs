//! Manual pages and shell completions, made from the same definitions that parse the command line.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use super::Cli;

pub(crate) fn completions(shell: Shell) -> Result<()> {
    // Through a buffer, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible(), "floodway", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// Writes `floodway.1`, and a page for each command.
pub(crate) fn pages(folder: &Path) -> Result<()> {
    let write = || {
        fs::create_dir_all(folder)?;
        clap_mangen::generate_to(Cli::command(), folder)
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))
}

/// The generators of completions would offer hidden flags too.
fn visible() -> Command {
    let all = Cli::command();
    let flags = all.get_arguments().filter(|flag| !flag.is_hide_set()).cloned();
    let top = Command::new("floodway").version(env!("CARGO_PKG_VERSION"));
    top.args(flags).subcommands(all.get_subcommands().cloned())
}
