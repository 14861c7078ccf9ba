//! `floodway store put`, `get`, `delete` and `list`.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use clap::Subcommand;
use floodway_overlay::names::Region;
use floodway_store::client::{Store, ValueInfo, WriteOutcome};
use floodway_store::error::Error;
use floodway_store::key::Key;
use futures_util::StreamExt;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use jiff::Timestamp;
use tokio::fs::File;
use tokio::io::AsyncWriteExt;

use super::UsageError;
use crate::config::{Config, FilesToLoad, choose_from};
use crate::link::{Dialer, Identity};
use crate::store::{RELEASES_PREFIX, StoreTransport, local_region, new_version, site_prefix};

#[derive(Debug, Subcommand)]
pub(crate) enum Action {
    /// Store a file under a key, in place of what that key had
    Put {
        /// Any one line of text
        key: Key,
        /// The file, or - for standard input
        file: PathBuf,
    },
    /// Write a value to standard output
    Get {
        /// As `list` shows it
        key: Key,
        /// Take shards from this region first [default: that of the node on this machine]
        #[arg(long, value_name = "NAME")]
        region: Option<Region>,
    },
    /// Remove a value from every node
    Delete {
        /// As `list` shows it
        key: Key,
    },
    /// Show the values, and how many of their shards are sound
    List {
        /// Only the keys that begin with this
        #[arg(default_value = "", hide_default_value = true)]
        prefix: String,
        /// Print one JSON object a line
        #[arg(long)]
        json: bool,
    },
}

pub(crate) fn run(path: &Path, action: &Action) -> Result<()> {
    let config = Config::load(path, FilesToLoad::SecretOnly)?;
    let region = match action {
        Action::Get { region: Some(region), .. } => Some(known_region(&config, region)?),
        _ => local_region(&config),
    };
    let transport = StoreTransport::for_command(&Dialer::for_pool(&config, &Identity::Operator)?);
    let no_store = || UsageError(format!("no node of {} has the store role", path.display()));
    let store = transport.store(&config, region).ok_or_else(no_store)?;
    let outcome = crate::process::on_threads(None, async {
        match action {
            Action::Put { key, file } => put(&store, key, file).await,
            Action::Get { key, .. } => get(&store, key).await,
            Action::Delete { key } => delete(&store, key, &config).await,
            Action::List { prefix, json } => list(&store, prefix, *json).await,
        }
    });
    if store.has_met_another_layout() {
        let _ = writeln!(
            io::stderr(),
            "warning: some nodes have other store nodes or settings than {}, so values may seem old or lost",
            path.display()
        );
    }
    outcome?
}

fn known_region<'a>(config: &Config, region: &'a Region) -> Result<&'a Region, UsageError> {
    let mut regions = Vec::from_iter(config.nodes.values().map(|node| node.region.as_str()));
    regions.sort_unstable();
    regions.dedup();
    let advice = choose_from(region.as_str(), &regions);
    let unknown = || UsageError(format!("no node is in the region `{region}`. {advice}"));
    regions.contains(&region.as_str()).then_some(region).ok_or_else(unknown)
}

async fn put(store: &Store, key: &Key, path: &Path) -> Result<()> {
    if key.as_str().starts_with(RELEASES_PREFIX) {
        bail!(UsageError(format!(
            "keys that begin with {RELEASES_PREFIX} are for `floodway publish`"
        )));
    }
    let unreadable = || format!("cannot read {}, so nothing has changed", path.display());
    let file =
        if path == Path::new("-") { unbuffered(io::stdin()) } else { File::open(path).await };
    let file = file.with_context(unreadable)?;
    let length = file.metadata().await.ok().filter(|it| it.is_file()).map(|it| it.len());
    let bar = progress_bar("Storing", length)?;
    let (blob, outcome) = match store.put(key, bar.wrap_async_read(file), new_version()).await {
        Err(Error::Input(error)) => return Err(error).with_context(unreadable),
        outcome => outcome.with_context(|| format!("cannot put {key}"))?,
    };
    drop(bar);
    check_written(key, &outcome)?;
    let (size, homes) = (ByteSize(blob.length), outcome.homes);
    Ok(writeln!(io::stdout(), "Stored {key} ({size}) on {homes} nodes.")?)
}

async fn get(store: &Store, key: &Key) -> Result<()> {
    let reader = store.open(key).await.with_context(|| format!("cannot get {key}"))?;
    let (mut out, mut pieces) = (unbuffered(io::stdout())?, reader.read_all());
    let bar = match io::stdout().is_terminal() {
        true => ProgressBar::hidden(),
        false => progress_bar("Getting", Some(reader.blob().length))?,
    };
    while let Some(piece) = pieces.next().await {
        let piece = match piece {
            Ok(piece) => piece,
            Err(error) => {
                let _ = out.flush().await;
                return Err(error).context(format!("cannot get all of {key}"));
            }
        };
        out.write_all(&piece).await.map_err(unwritable)?;
        bar.inc(piece.len() as u64);
    }
    out.flush().await.map_err(unwritable)
}

async fn delete(store: &Store, key: &Key, config: &Config) -> Result<()> {
    if let Some(site) =
        config.sites.keys().find(|site| key.as_str().starts_with(&site_prefix(site)))
    {
        bail!(UsageError(format!(
            "a release of {site} may need this; `floodway publish` clears out those that none does"
        )));
    }
    let outcome = store.delete(key, new_version()).await;
    check_written(key, &outcome.with_context(|| format!("cannot delete {key}"))?)?;
    Ok(writeln!(io::stdout(), "Deleted {key}.")?)
}

async fn list(store: &Store, prefix: &str, json: bool) -> Result<()> {
    let (mut out, mut printed) = (io::stdout(), Ok(()));
    let print = |value: ValueInfo| {
        if printed.is_ok() {
            printed = writeln!(out, "{}", if json { as_json(&value) } else { as_row(&value) });
        }
    };
    let silent = store.list(prefix, print).await.context("cannot list the store")?;
    if !silent.is_empty() {
        let _ =
            writeln!(io::stderr(), "warning: the shards of these nodes are not counted:{silent}");
    }
    Ok(printed?)
}

fn as_row(value: &ValueInfo) -> String {
    let ValueInfo { key, blob, coding, shards, .. } = value;
    let (size, shards) =
        (ByteSize(blob.length).to_string(), format!("{shards}/{}", coding.shards()));
    format!("{:.0}  {size:>10}  {shards:>5} shards  {key}", put_at(value))
}

fn as_json(value: &ValueInfo) -> String {
    let ValueInfo { key, blob, coding, shards, .. } = value;
    let object = serde_json::json!({
        "key": key, "bytes": blob.length, "blake3": blob.hash, "put_at": put_at(value).to_string(),
        "data": coding.data(), "parity": coding.parity(), "shards": shards,
    });
    object.to_string()
}

fn put_at(value: &ValueInfo) -> Timestamp {
    Timestamp::UNIX_EPOCH.checked_add(value.put_at).unwrap_or(Timestamp::MAX)
}

/// Warns of the nodes that a write has missed, and fails if another write has won.
fn check_written(key: &Key, outcome: &WriteOutcome) -> Result<()> {
    warn_of_missed_nodes(key.as_str(), outcome);
    ensure!(
        !outcome.is_superseded,
        "{key} was also put or deleted from elsewhere, and that has won"
    );
    Ok(())
}

pub(crate) fn warn_of_missed_nodes(
    what: &str,
    WriteOutcome { homes, failures, .. }: &WriteOutcome,
) {
    if !failures.is_empty() {
        let all = homes + failures.len();
        let _ = writeln!(
            io::stderr(),
            "warning: only {homes} of the {all} nodes for {what} took part; the rest will catch up when they can:{failures}"
        );
    }
}

pub(crate) fn progress_bar(label: &str, length: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), "{wide_bar} {bytes}/{total_bytes}, {eta} left"),
        None => (ProgressBar::no_length(), "{bytes}"),
    };
    let style = ProgressStyle::with_template(&format!("{label} {template}"))?;
    Ok(bar.with_style(style).with_finish(ProgressFinish::AndClear))
}

/// Opens standard input or output without its line buffer.
fn unbuffered(stream: impl AsFd) -> io::Result<File> {
    Ok(File::from_std(stream.as_fd().try_clone_to_owned()?.into()))
}

/// A closed pipe is returned with no context, which makes the program end quietly.
fn unwritable(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => error.into(),
        _ => anyhow::Error::from(error).context("cannot write to standard output"),
    }
}
