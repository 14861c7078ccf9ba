//! Runs a task for each accepted connection, up to a limit.

use std::collections::VecDeque;

use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};

use crate::link::{Accepted, Identity};

/// How many connections are served at once, and what happens when one more arrives.
#[derive(Clone, Copy)]
pub(crate) enum Limit {
    /// The new connection waits in the listener's backlog.
    Queue(usize),
    /// The oldest connection is closed. For callers that keep idle connections, and dial again.
    CloseOldest(usize),
}

/// Runs `handle` for each connection until `callers` closes. A connection is closed early when the
/// future that `revoked` has made for it ends.
pub(crate) async fn serve<R, H>(
    mut callers: mpsc::Receiver<Accepted>,
    limit: Limit,
    revoked: impl Fn(&Identity) -> R,
    handle: impl Fn(Accepted) -> H,
) where
    R: Future<Output = ()> + Send + 'static,
    H: Future<Output = ()> + Send + 'static,
{
    let (mut running, mut oldest_first) = (JoinSet::new(), VecDeque::<AbortHandle>::new());
    while let Some(accepted) = callers.recv().await {
        let (revoked, handling) = (revoked(&accepted.caller), handle(accepted));
        let task = running.spawn(async {
            tokio::select! {
                () = revoked => {}
                () = handling => {}
            }
        });
        while running.try_join_next().is_some() {}
        match limit {
            Limit::Queue(max) if running.len() >= max => drop(running.join_next().await),
            Limit::Queue(_) => {}
            Limit::CloseOldest(max) => {
                oldest_first.retain(|task| !task.is_finished());
                if oldest_first.len() == max {
                    oldest_first.pop_front().inspect(|task| task.abort());
                }
                oldest_first.push_back(task);
            }
        }
    }
}
