//! Brings a release to one node, and waits while that node switches the pool.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::pin::pin;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use floodway_overlay::{ContentHash, Manner, NodeId, SiteName, Switched};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::leader;
use super::packing::{Before, Contents, Packed};
use super::storing::Stockroom;
use crate::config::Config;
use crate::control::{Command, Operator};
use crate::link::{Purpose, Stream};
use crate::publish::manifest::{Root, Sheet};
use crate::publish::transfer::{Call, Opening};
use crate::publish::{manifest, transfer};
use crate::status::Status;
use crate::store::{Way, own_region};

pub(super) struct Sent {
    pub(super) release: ContentHash,
    pub(super) bytes: u64,
    /// `None` if the pool served that release already.
    pub(super) switched: Option<Switched>,
}

struct Upload<'a> {
    operator: &'a Operator,
    node: NodeId,
    site: &'a SiteName,
    manner: Manner,
    bytes: Cell<u64>,
    /// The node has asked for something that it was taken to have.
    has_lost_some: Cell<bool>,
}

pub(super) async fn run(
    config: &Config,
    operator: &Operator,
    status: &Status,
    site: &SiteName,
    (contents, manner): (&Contents, Manner),
) -> Result<Sent> {
    let (node, (bytes, has_lost_some)) = (leader(config, status, site)?, Default::default());
    let upload = Upload { operator, node, site, manner, bytes, has_lost_some };
    let way = Way::new(&operator.dialer, None);
    let Some(store) = way.store(config, own_region(config)) else {
        return upload.bring(contents, status).await;
    };
    let stockroom = Stockroom { store, site };
    let were_stored = upload.stored_files(status).await.unwrap_or_default();
    match stockroom.stock(contents).await {
        Ok(bytes) => upload.bytes.set(bytes),
        // A store that is down must not keep a notice from being posted.
        Err(why) if contents.stored().all(|(blob, _)| were_stored.contains(&blob.hash)) => {
            let _ = writeln!(
                io::stderr(),
                "warning: the large files are taken to be in the store still: {why:#}"
            );
            return upload.bring(contents, status).await;
        }
        Err(why) => return Err(why.context("nothing has changed")),
    }
    let sent = upload.bring(contents, status).await?;
    // Another publisher may have cleared out a file while no release named it.
    stockroom
        .stock(contents)
        .await
        .context("the pool has switched, but large files may be missing; publish again")?;
    let clearing = async {
        let status = operator.ask(&upload.node, &Command::Status).await?;
        stockroom.clear_out(&upload.stored_files(&status).await?, &were_stored).await
    };
    if let Err(why) = clearing.await {
        let _ = writeln!(
            io::stderr(),
            "warning: old files stay in the store until the next release: {why:#}"
        );
    }
    Ok(sent)
}

impl Upload<'_> {
    async fn bring(&self, contents: &Contents, status: &Status) -> Result<Sent> {
        let before = match status.sites.get(self.site).and_then(|site| site.release) {
            Some(current) => self.recall(current, contents).await.unwrap_or_default(),
            None => Before::default(),
        };
        match self.send(contents.pack(&before)?).await {
            Err(_) if self.has_lost_some.get() => {
                self.send(contents.pack(&Before::default())?).await
            }
            outcome => outcome,
        }
    }

    /// The files in the store that any of the site's kept releases names.
    async fn stored_files(&self, status: &Status) -> Result<BTreeSet<ContentHash>> {
        let site = status.sites.get(self.site).context("the node does not know the site")?;
        let kept = site.release.iter().chain(&site.earlier_releases).copied().collect();
        let mut stream = self.open(Opening::Fetch { site: self.site.clone() }).await?;
        let mut files = BTreeSet::new();
        for root in fetch(&mut stream, kept).await? {
            files.extend(Root::parse(&root)?.sheets.into_values().flat_map(|entry| entry.stored));
        }
        Ok(files)
    }

    async fn open(&self, opening: Opening) -> Result<Stream> {
        let mut stream = self.operator.dialer.dial(&self.node, Purpose::Files).await?;
        transfer::say(&mut stream, &opening).await?;
        Ok(stream)
    }

    /// Reads as much of the `current` manifest as differs from `contents`.
    async fn recall(&self, current: ContentHash, contents: &Contents) -> Result<Before> {
        let mut stream = self.open(Opening::Fetch { site: self.site.clone() }).await?;
        let entries = Root::parse(&fetch(&mut stream, vec![current]).await?[0])?.sheets;
        let changed = entries.iter().filter(|(number, entry)| !contents.matches(**number, entry));
        let mut files = Sheet::new();
        for sheet in fetch(&mut stream, changed.map(|(_, entry)| entry.blob.hash).collect()).await?
        {
            files.append(&mut serde_json::from_slice(&sheet)?);
        }
        Ok(Before { entries, files })
    }

    async fn send(&self, packed: Packed) -> Result<Sent> {
        let (site, release) = (self.site.clone(), packed.release);
        let (mut from, mut to) = tokio::io::split(
            (self.open(Opening::Publish { site, release, manner: self.manner }).await)
                .with_context(|| format!("nothing has changed: cannot reach node {}", self.node))?,
        );
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        let mut call = transfer::hear(&mut from).await;
        loop {
            let (mut next, mut pushed) = (pin!(transfer::listen(&mut from)), Ok(Vec::new()));
            match call.map_err(|error| self.broken_off(&error))? {
                Call::Done(switched) => {
                    return Ok(Sent { release, bytes: self.bytes.get(), switched });
                }
                Call::Refused(why) => bail!("nothing has changed: {why}"),
                Call::Working => {
                    bar.set_style(ProgressStyle::with_template("Storing on every node {spinner}")?);
                    bar.enable_steady_tick(Duration::from_millis(100));
                }
                Call::Want { hashes, bytes_left } => {
                    let template = "Sending {wide_bar} {bytes}/{total_bytes}, {eta} left";
                    bar.set_style(ProgressStyle::with_template(template)?);
                    bar.set_length(bar.position().saturating_add(bytes_left));
                    let files = Vec::from_iter(
                        hashes.iter().map(|it| (*it, packed.locations.get(it).cloned())),
                    );
                    self.has_lost_some
                        .update(|lost| lost || files.iter().any(|(_, path)| path.is_none()));
                    let progress = |bytes| {
                        self.bytes.update(|sum| sum + bytes);
                        bar.inc(bytes);
                    };
                    // A node whose disk is full says so without waiting for the rest.
                    tokio::select! {
                        biased;
                        early = &mut next => {
                            call = early;
                            continue;
                        }
                        outcome = transfer::push(&mut to, files, progress) => pushed = outcome,
                    }
                }
            }
            let unsound = pushed.with_context(|| {
                format!("nothing has changed: cannot send to node {}", self.node)
            })?;
            if let Some(path) = unsound.iter().find_map(|hash| packed.locations.get(hash)) {
                bail!("nothing has changed: {} changed while it was being sent", path.display());
            }
            call = transfer::patiently(next).await;
        }
    }

    fn broken_off(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow!(
            "node {} broke off ({error:#}); the pool is either all old or all new, so publish again",
            self.node
        )
    }
}

async fn fetch(stream: &mut Stream, hashes: Vec<ContentHash>) -> Result<Vec<Vec<u8>>> {
    let ((keep, kept), count) = (mpsc::channel(), hashes.len());
    let sink = move |hash, from: &mut dyn Read| {
        let mut bytes = Vec::new();
        from.take(manifest::MAX_BYTES).read_to_end(&mut bytes)?;
        if ContentHash::of(&bytes) == hash {
            keep.send(bytes).map_err(io::Error::other)?;
        }
        Ok(())
    };
    if count > 0 {
        transfer::pull(stream, (hashes, 0), sink).await??;
    }
    let blobs = Vec::from_iter(kept.try_iter());
    ensure!(blobs.len() == count, "the node lacks a part of the manifest");
    Ok(blobs)
}
