//! Receives the body of a response that may be shared, and shares it once it seems to be coming.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::refusal::Refusal;
use futures_util::FutureExt;
use futures_util::future::maybe_done;
use tokio::time::{Instant, timeout};

use super::FillOutcome;
use super::parts::PartTask;
use super::route::Fetched;
use super::task::FillTask;
use super::transfer::Transfer;
use crate::cache::{CachedResponse, Spool, StoredBody, Writer};

/// While a stale copy could be sent instead, a new body is watched for periods of this length
/// before it is sent.
const TRIAL_PERIOD: Duration = Duration::from_millis(250);

pub(super) enum Receiver {
    Whole(Writer),
    Parts(PartTask),
}

impl Receiver {
    pub(super) fn body(&self) -> StoredBody {
        match self {
            Self::Whole(writer) => StoredBody::Whole(writer.spool().clone()),
            Self::Parts(task) => StoredBody::Parts(task.parts()),
        }
    }
}

impl FillTask {
    pub(super) async fn receive(
        &self,
        copy: &Arc<CachedResponse>,
        receiver: Receiver,
        fetched: Fetched,
    ) {
        let supplier = fetched.supplier.clone();
        let (start, transferring) = match receiver {
            Receiver::Whole(writer) => {
                let transfer = Transfer { fills: &self.fills, fill: &self.fill, copy };
                let (start, body) = (writer.spool().clone(), fetched.response.into_body());
                (start, transfer.run(writer, body, fetched.supplier).left_future())
            }
            Receiver::Parts(task) => {
                (task.first_part(), Box::pin(task.run(Some(fetched))).right_future())
            }
        };
        let mut transferring = pin!(maybe_done(transferring));
        if self.known.if_error(Instant::now()).is_some() {
            tokio::select! {
                () = &mut transferring => {}
                () = until_ended_or_flowing(&start) => {}
            }
        }
        if start.is_broken() {
            return self.finish(FillOutcome::Failed(Refusal::Unreachable));
        }
        // Held here, a first part would take up room even after its eviction.
        drop(start);
        self.share(copy.clone(), &supplier);
        transferring.await;
        self.fills.cache.settle(self.fill.request.object);
    }
}

/// Returns when the body has ended, or once it grows after its first period. An overloaded origin
/// often sends the top of a page and then hangs, and a stale copy is better.
async fn until_ended_or_flowing(body: &Spool) {
    let mut before = None;
    while timeout(TRIAL_PERIOD, body.ended()).await.is_err() {
        let arrived = body.arrived();
        if before.replace(arrived).is_some_and(|before| arrived > before) {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tokio::time::sleep;

    use super::*;
    use crate::cache::Cache;

    /// Whether a body of ten pieces with `pause` between them ends before it is seen to flow.
    async fn ends(pause: Duration) -> bool {
        let mut writer = Writer::new(Cache::new(1 << 20, None), None).unwrap();
        let body = writer.spool().clone();
        let transferring = async move {
            for _ in 0..10 {
                writer.append(Bytes::from("piece")).await.unwrap();
                if timeout(TRIAL_PERIOD * 100, sleep(pause)).await.is_err() {
                    break;
                }
            }
        };
        tokio::select! {
            () = transferring => true,
            () = until_ended_or_flowing(&body) => false,
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_is_sent_before_its_end_only_while_it_flows() {
        let (quick, flowing, hanging) = (TRIAL_PERIOD / 20, TRIAL_PERIOD / 2, TRIAL_PERIOD * 1000);
        assert_eq!(
            [ends(quick).await, ends(flowing).await, ends(hanging).await],
            [true, false, true]
        );
    }
}
