//! Sends a release to one node, and waits while that node switches the pool.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::io::{self, Write};
use std::pin::pin;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::publish::{ReleaseMode, SwitchReport};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::large_files::LargeFiles;
use super::leader;
use super::manifest_parts::{self, fetch};
use super::pack::{Contents, Packed, PreviousRelease};
use crate::config::Config;
use crate::control::{Command, Operator};
use crate::link::Purpose;
use crate::link::rpc::{Channel, Reply};
use crate::publish::manifest::{Bucket, Root};
use crate::publish::protocol::{Message, PROTOCOL, Request};
use crate::publish::transfer;
use crate::status::Status;
use crate::store::{StoreTransport, local_region};

pub(super) struct Sent {
    pub(super) release: ContentHash,
    pub(super) bytes: u64,
    /// `None` if the pool served that release already.
    pub(super) report: Option<SwitchReport>,
}

struct Upload<'a> {
    operator: &'a Operator,
    node: NodeId,
    site: &'a SiteName,
    mode: ReleaseMode,
    bytes: Cell<u64>,
    /// The node has asked for a blob of the previous release, which it was assumed to have.
    node_lost_blobs: Cell<bool>,
}

pub(super) async fn run(
    config: &Config,
    operator: &Operator,
    status: &Status,
    site: &SiteName,
    contents: &Contents,
    mode: ReleaseMode,
) -> Result<Sent> {
    let (node, (bytes, node_lost_blobs)) = (leader(config, status, site)?, Default::default());
    let upload = Upload { operator, node, site, mode, bytes, node_lost_blobs };
    let transport = StoreTransport::for_command(&operator.dialer);
    let Some(store) = transport.store(config, local_region(config)) else {
        return upload.publish(contents, status).await;
    };
    let large_files = LargeFiles { store, site };
    let stored_before = upload.stored_files(status).await.unwrap_or_default();
    match large_files.put_missing(contents).await {
        Ok(bytes) => upload.bytes.set(bytes),
        // A store that is down must not block a release that has no new large file, such as an
        // urgent notice.
        Err(error) => {
            if !upload.serves_large_files_of(contents, status).await {
                return Err(error.context("nothing has changed"));
            }
            let _ = writeln!(
                io::stderr(),
                "warning: the large files are taken to be in the store still: {error:#}"
            );
            return upload.publish(contents, status).await;
        }
    }
    let sent = upload.publish(contents, status).await?;
    // Another publisher may have removed a file in the time when no release listed it.
    large_files
        .put_missing(contents)
        .await
        .context("the pool has switched, but large files may be missing; publish again")?;
    let removing = async {
        let status = operator.ask(&upload.node, &Command::Status).await?;
        large_files.remove_unneeded(&upload.stored_files(&status).await?, &stored_before).await
    };
    if let Err(error) = removing.await {
        let _ = writeln!(
            io::stderr(),
            "warning: old files stay in the store until the next release: {error:#}"
        );
    }
    Ok(sent)
}

impl Upload<'_> {
    /// Packs and sends the release, reusing what the node has. If the node turns out to have lost
    /// some of that, everything is packed anew.
    async fn publish(&self, contents: &Contents, status: &Status) -> Result<Sent> {
        let previous = match status.sites.get(self.site).and_then(|site| site.release) {
            Some(current) => self.fetch_previous(current, contents).await.unwrap_or_default(),
            None => PreviousRelease::default(),
        };
        match self.send(contents.pack(&previous)?).await {
            Err(_) if self.node_lost_blobs.get() => {
                self.send(contents.pack(&PreviousRelease::default())?).await
            }
            outcome => outcome,
        }
    }

    /// Returns the files in the store that any of the site's kept releases lists.
    async fn stored_files(&self, status: &Status) -> Result<BTreeSet<ContentHash>> {
        let site = status.sites.get(self.site).context("the node does not know the site")?;
        self.stored_files_of(site.release.iter().chain(&site.earlier_releases).copied().collect())
            .await
    }

    /// Whether the site's present release has every large file of `contents`.
    async fn serves_large_files_of(&self, contents: &Contents, status: &Status) -> bool {
        let present = status.sites.get(self.site).and_then(|site| site.release);
        let served = self.stored_files_of(Vec::from_iter(present)).await.unwrap_or_default();
        contents.stored().all(|(blob, _)| served.contains(&blob.hash))
    }

    async fn stored_files_of(&self, releases: Vec<ContentHash>) -> Result<BTreeSet<ContentHash>> {
        let mut channel = manifest_parts::open(self.operator, &self.node, self.site).await?;
        let mut files = BTreeSet::new();
        for root in fetch(&mut channel, releases).await? {
            files.extend(Root::parse(&root)?.buckets.into_values().flat_map(|entry| entry.stored));
        }
        Ok(files)
    }

    async fn open(&self, request: Request) -> Result<Channel> {
        let stream = self.operator.dialer.dial(&self.node, Purpose::Files).await?;
        let mut channel = Channel::new(stream, &PROTOCOL);
        channel.send(&request).await?;
        Ok(channel)
    }

    /// Fetches the root of the `current` release, and those of its buckets that differ from
    /// `contents`.
    async fn fetch_previous(
        &self,
        current: ContentHash,
        contents: &Contents,
    ) -> Result<PreviousRelease> {
        let mut channel = manifest_parts::open(self.operator, &self.node, self.site).await?;
        let entries = Root::parse(&fetch(&mut channel, vec![current]).await?[0])?.buckets;
        let changed = entries.iter().filter(|(number, entry)| !contents.matches(**number, entry));
        let mut files = Bucket::new();
        for bucket in
            fetch(&mut channel, changed.map(|(_, entry)| entry.blob.hash).collect()).await?
        {
            files.append(&mut serde_json::from_slice(&bucket)?);
        }
        Ok(PreviousRelease { entries, files })
    }

    async fn send(&self, packed: Packed) -> Result<Sent> {
        let (site, release) = (self.site.clone(), packed.release);
        let opened = self.open(Request::Publish { site, release, mode: self.mode }).await;
        let unreachable = || format!("nothing has changed: cannot reach node {}", self.node);
        let (mut from, mut to) = opened.with_context(unreachable)?.split();
        let bar = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        let mut message = from.receive().await;
        loop {
            let (mut next, mut pushed) = (pin!(from.receive_untimed()), Ok(Vec::new()));
            match message.map_err(|error| self.broken_off(&error))? {
                Message::Reply(Reply::Done(report)) => {
                    return Ok(Sent { release, bytes: self.bytes.get(), report });
                }
                Message::Reply(Reply::Refused(reason)) => bail!("nothing has changed: {reason}"),
                Message::Reply(Reply::Working) => {
                    bar.set_style(ProgressStyle::with_template("Storing on every node {spinner}")?);
                    bar.enable_steady_tick(Duration::from_millis(100));
                }
                Message::Want { hashes, bytes_left } => {
                    let template = "Sending {wide_bar} {bytes}/{total_bytes}, {eta} left";
                    bar.set_style(ProgressStyle::with_template(template)?);
                    bar.set_length(bar.position().saturating_add(bytes_left));
                    let files = Vec::from_iter(
                        hashes.iter().map(|it| (*it, packed.locations.get(it).cloned())),
                    );
                    self.node_lost_blobs
                        .update(|lost| lost || files.iter().any(|(_, path)| path.is_none()));
                    let progress = |bytes| {
                        self.bytes.update(|sum| sum + bytes);
                        bar.inc(bytes);
                    };
                    // A node whose disk is full says so without waiting for the rest.
                    tokio::select! {
                        biased;
                        early = &mut next => {
                            message = early;
                            continue;
                        }
                        outcome = transfer::push(&mut to, files, progress) => pushed = outcome,
                    }
                }
            }
            let damaged = pushed.with_context(|| {
                format!("nothing has changed: cannot send to node {}", self.node)
            })?;
            if let Some(path) = damaged.iter().find_map(|hash| packed.locations.get(hash)) {
                bail!("nothing has changed: {} changed while it was being sent", path.display());
            }
            message = PROTOCOL.timed(next).await;
        }
    }

    fn broken_off(&self, error: &anyhow::Error) -> anyhow::Error {
        anyhow!(
            "node {} broke off ({error:#}); the pool is either all old or all new, so publish again",
            self.node
        )
    }
}
