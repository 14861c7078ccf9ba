//! Serves a peer or an operator who wants blobs, and an operator who brings a release.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use floodway_overlay::{Change, ContentHash, Manner, SiteName, Switched};
use tokio::io::AsyncWriteExt;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::debug;

use super::Stewards;
use super::receiver::Trouble;
use crate::link::{Accepted, Stream};
use crate::publish::manifest::Root;
use crate::publish::transfer;
use crate::publish::transfer::{Call, Opening};

/// More wait in the link's backlog.
const MAX_CALLERS: usize = 32;
/// Also how soon a node notices that a publisher has gone, and calls the switch off.
const WORKING_PERIOD: Duration = Duration::from_millis(250);
/// For how long a publisher may go on sending before it reads a refusal.
const LINGER: Duration = Duration::from_secs(5);

pub(super) async fn serve(stewards: Arc<Stewards>, mut callers: mpsc::Receiver<Accepted>) {
    let mut running = JoinSet::new();
    while let Some(Accepted { caller, mut stream }) = callers.recv().await {
        let stewards = stewards.clone();
        running.spawn(async move {
            tokio::select! {
                () = stewards.dialer.distrusts(&caller) => {}
                outcome = converse(&stewards, &mut stream) => {
                    outcome.unwrap_or_else(|error| debug!(%error, "a transfer of files has ended"));
                }
            }
        });
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_CALLERS {
            running.join_next().await;
        }
    }
}

async fn converse(stewards: &Stewards, stream: &mut Stream) -> Result<()> {
    match transfer::hear(stream).await? {
        Opening::Fetch { site } => {
            let steward = stewards.of(&site).await?;
            while let Call::Want { hashes, .. } = transfer::hear(stream).await? {
                let files = hashes.into_iter().map(|it| (it, Some(steward.depot.location(it))));
                for unsound in transfer::push(stream, files.collect(), drop).await? {
                    steward.note_damage(unsound);
                }
            }
        }
        Opening::Publish { site, release, manner } => {
            let outcome = publish(stewards, (site, release, manner), stream).await;
            let verdict = outcome.map_or_else(|why| Call::Refused(format!("{why:#}")), Call::Done);
            transfer::say(stream, &verdict).await?;
            stream.shutdown().await?;
            let _ = timeout(LINGER, tokio::io::copy(stream, &mut tokio::io::sink())).await;
        }
    }
    Ok(())
}

async fn publish(
    stewards: &Stewards,
    (site, release, manner): (SiteName, ContentHash, Manner),
    publisher: &mut Stream,
) -> Result<Option<Switched>> {
    let pool = &stewards.pool;
    let here = |trouble: Trouble| anyhow!("node {} {trouble}", pool.me());
    let steward = stewards.of(&site).await?;
    let intake = steward.intake().await;
    let sealing = intake.receive(release, Some(publisher)).await;
    steward.note_outcome(sealing.as_ref().err());
    let mut switching = pin!(async {
        sealing.map_err(here)?.await.map_err(here)?;
        let is_in_force = pool.releases(&site).map_or(release == Root::of_nothing(), |releases| {
            releases.current == release && (manner != Manner::Clean || releases.replaced.is_none())
        });
        if is_in_force {
            steward.news.notify_one();
            return Ok(None);
        }
        Ok(Some(pool.switch(Change::Release { site, release, manner }).await?))
    });
    loop {
        match timeout(WORKING_PERIOD, &mut switching).await {
            Ok(outcome) => return outcome,
            Err(_) => transfer::say(publisher, &Call::Working).await?,
        }
    }
}
