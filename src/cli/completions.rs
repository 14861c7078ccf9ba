//! `floodway completions`: prints a shell's completion script, made from clap's definitions.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use super::Cli;

pub(crate) fn run(shell: Shell) -> Result<()> {
    // Through a buffer, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible(), "floodway", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

/// The command line without its hidden flags, which the generator would otherwise offer.
fn visible() -> Command {
    let all = Cli::command();
    let flags = all.get_arguments().filter(|flag| !flag.is_hide_set()).cloned();
    let top = Command::new("floodway").version(env!("CARGO_PKG_VERSION"));
    top.args(flags).subcommands(all.get_subcommands().cloned())
}
