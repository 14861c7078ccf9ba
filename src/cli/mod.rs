//! The command line. Each command has a module of its name, and [`common`] has what several share.
//! `rollback` and `unpublish` are in [`publish`].
//!
//! The doc comments on clap's types are the text of `--help` and of the manual pages.

mod check;
mod common;
mod completions;
mod delegation;
mod demo;
mod doctor;
mod init;
mod man_pages;
mod notify;
mod pass;
mod peer;
mod pin;
mod publish;
mod purge;
mod refresh;
mod run;
mod status;
mod store;
mod warm;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use floodway_overlay::names::NodeId;

use crate::process::{self, logging};

/// Self-hosted protection against flash crowds
#[derive(Debug, Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 bad usage or pool file.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Exit when standard input closes, so as never to outlive the parent process
    #[arg(long, global = true, hide = true)]
    tethered: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Flood a weak origin on this machine, first alone and then with a pool
    Demo(demo::Options),
    /// Write a commented pool file and a secret, overwriting nothing
    Init {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: init::Options,
    },
    /// Validate the pool file and every file that it names
    Check(ConfigArg),
    /// Print the NS and glue records for the parent zone
    Delegation(ConfigArg),
    /// Run one node of the pool; SIGHUP reloads, SIGTERM drains, and Ctrl-C stops at once
    Run {
        #[command(flatten)]
        file: ConfigArg,
        /// Which of the pool file's nodes this is
        #[arg(long, value_name = "NAME")]
        node: NodeId,
        /// Read the pool file and this node's other files, and exit
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        log: logging::Options,
    },
    /// Show which nodes are up and which sites are diverted
    Status {
        #[command(flatten)]
        file: ConfigArg,
        /// Print what /status.json gives
        #[arg(long)]
        json: bool,
    },
    /// Find out whether the running pool is ready for a crowd, and how to mend it
    Doctor {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: doctor::Options,
    },
    /// Send a test notice to the pool file's webhook, and show its answer
    Notify(ConfigArg),
    /// Hold a site direct or diverted, whatever its monitor says
    Pin {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: pin::Options,
    },
    /// Print a link that lets a browser skip the waiting room, and go first
    Pass {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: pass::Options,
    },
    /// Drop copies on every node: URLs, a prefix, a site or a tag
    Purge {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: purge::Options,
    },
    /// Fill every proxy ahead of a crowd
    Warm {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: warm::Options,
    },
    /// Fetch new copies of URLs once, and switch every node to them at the same instant
    Refresh {
        #[command(flatten)]
        file: ConfigArg,
        /// They are switched together, or not at all
        #[arg(value_name = "URL", required = true)]
        urls: Vec<String>,
    },
    /// Serve a folder as one release, switched on every node at the same instant
    Publish {
        #[command(flatten)]
        file: ConfigArg,
        #[command(flatten)]
        options: publish::Options,
    },
    /// Go back to a site's release before this one
    Rollback {
        #[command(flatten)]
        file: ConfigArg,
        /// The site, or one of its aliases
        site: String,
    },
    /// Withdraw a site's release, and leave every path to its origin
    Unpublish {
        #[command(flatten)]
        file: ConfigArg,
        /// The site, or one of its aliases
        site: String,
    },
    /// Keep values of any size, erasure-coded across the store nodes
    Store {
        #[command(flatten)]
        file: ConfigArg,
        #[command(subcommand)]
        action: store::Action,
    },
    /// Share one cache among visitors' machines, as a forward proxy on each; needs no pool
    Peer {
        #[command(flatten)]
        options: peer::Options,
        #[command(flatten)]
        log: logging::Options,
    },
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell that is to read it
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    ManPages {
        /// Such as /usr/local/share/man/man1
        folder: PathBuf,
    },
}

#[derive(Debug, Args)]
struct ConfigArg {
    /// The pool file
    #[arg(short = 'c', long = "config", value_name = "FILE", global = true)]
    #[arg(env = "FLOODWAY_CONFIG", default_value = "floodway.yaml")]
    path: PathBuf,
}

/// An argument that makes no sense for this pool.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct UsageError(pub(crate) String);

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        if matches!(self.command, Command::Run { .. } | Command::Peer { .. }) {
            process::keep_memory_tight();
        }
        if self.tethered {
            run::exit_when_stdin_closes();
        }
        match self.command {
            Command::Demo(options) => demo::run(options),
            Command::Init { file, options } => init::run(&file.path, &options),
            Command::Check(file) => check::run(&file.path),
            Command::Delegation(file) => delegation::run(&file.path),
            Command::Run { file, node, dry_run: true, .. } => run::dry_run(&file.path, &node),
            Command::Run { file, node, log, .. } => run::run(&file.path, &node, log),
            Command::Status { file, json } => status::run(&file.path, json),
            Command::Doctor { file, options } => doctor::run(&file.path, &options),
            Command::Notify(file) => notify::run(&file.path),
            Command::Pin { file, options } => pin::run(&file.path, &options),
            Command::Pass { file, options } => pass::run(&file.path, &options),
            Command::Purge { file, options } => purge::run(&file.path, &options),
            Command::Warm { file, options } => warm::run(&file.path, &options),
            Command::Refresh { file, urls } => refresh::run(&file.path, &urls),
            Command::Publish { file, options } => publish::run(&file.path, &options),
            Command::Rollback { file, site } => publish::roll_back(&file.path, &site),
            Command::Unpublish { file, site } => publish::withdraw(&file.path, &site),
            Command::Store { file, action } => store::run(&file.path, &action),
            Command::Peer { options, log } => log.during(|| peer::run(&options)),
            Command::Completions { shell } => completions::run(shell),
            Command::ManPages { folder } => man_pages::run(&folder),
        }
    }
}
