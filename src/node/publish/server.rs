//! Serves a node or an operator who wants blobs, and an operator who brings a release.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::publish::{ContentChange, ReleaseMode, SwitchReport};
use futures_util::FutureExt;
use tokio::sync::mpsc;
use tracing::debug;

use super::Reconcilers;
use super::receiver::ReceiveError;
use crate::link::Accepted;
use crate::link::rpc::{self, Channel, Limit};
use crate::publish::manifest::Root;
use crate::publish::protocol::{Message, PROTOCOL, Request};
use crate::publish::transfer;

/// Connections that are served at once. More wait in the link's backlog.
const MAX_CALLERS: usize = 32;
/// This is also how soon a node notices that a publisher has gone, and cancels the switch.
const KEEP_ALIVE_PERIOD: Duration = Duration::from_millis(250);
/// For how long a publisher may go on sending before it reads a refusal.
const LINGER: Duration = Duration::from_secs(5);

pub(super) async fn serve(reconcilers: Arc<Reconcilers>, callers: mpsc::Receiver<Accepted>) {
    let handle = |Accepted { stream, .. }| {
        answer(reconcilers.clone(), Channel::new(stream, &PROTOCOL)).map(|result| {
            result.unwrap_or_else(|error| debug!(%error, "a transfer of files has ended"));
        })
    };
    let revoked = |caller: &_| reconcilers.dialer.revoked(caller);
    rpc::serve(callers, Limit::Queue(MAX_CALLERS), revoked, handle).await;
}

async fn answer(reconcilers: Arc<Reconcilers>, mut channel: Channel) -> Result<()> {
    match channel.receive().await? {
        Request::Fetch { site } => {
            let reconciler = reconcilers.of(&site).await?;
            while let Message::Want { hashes, .. } = channel.receive().await? {
                let files = hashes.into_iter().map(|it| (it, Some(reconciler.blobs.location(it))));
                for damaged in transfer::push(&mut channel, files.collect(), drop).await? {
                    reconciler.note_damage(damaged);
                }
            }
        }
        Request::Publish { site, release, mode } => {
            let result = publish(&reconcilers, site, release, mode, &mut channel).await;
            channel.reply(result).await?;
            channel.close(LINGER).await?;
        }
    }
    Ok(())
}

/// Receives a release, and switches the pool to it. Returns `None` if the pool serves it already.
async fn publish(
    reconcilers: &Reconcilers,
    site: SiteName,
    release: ContentHash,
    mode: ReleaseMode,
    publisher: &mut Channel,
) -> Result<Option<SwitchReport>> {
    let pool = &reconcilers.pool;
    let on_this_node = |error: ReceiveError| anyhow!("node {} {error}", pool.me());
    let reconciler = reconcilers.of(&site).await?;
    let receiver = reconciler.start_receiving().await;
    let committing = receiver.receive(release, Some(publisher)).await;
    reconciler.record_outcome(committing.as_ref().err());
    let switching = async {
        committing.map_err(on_this_node)?.await.map_err(on_this_node)?;
        let is_current =
            pool.snapshot().releases(&site).map_or(release == Root::empty_release(), |releases| {
                releases.current == release
                    && (mode != ReleaseMode::Clean || releases.replaced.is_none())
            });
        if is_current {
            reconciler.wake.notify_one();
            return Ok(None);
        }
        Ok(Some(super::lead::switch(pool, ContentChange::Release { site, release, mode }).await?))
    };
    publisher.keep_alive(KEEP_ALIVE_PERIOD, switching).await?
}
