//! Takes from the other nodes the entries that this one should have.

use std::collections::BTreeSet;
use std::io;

use floodway_overlay::NodeId;
use futures_util::StreamExt;
use futures_util::future::ready;
use futures_util::stream::iter;
use tracing::debug;

use super::Scrub;
use crate::entry::Holding;
use crate::wire::{Changes, PAGE, Request, next_page};

const AT_ONCE: usize = 8;
/// Any more are found at the next thorough round.
const MAX_TWINNED: usize = 4096;
/// About what a holding takes on the wire, beside its key.
const HOLDING: usize = 80;

impl Scrub {
    /// Names the nodes that it could not hear out.
    pub(super) async fn catch_up(&self) -> BTreeSet<NodeId> {
        let others = self.store.layout.nodes().iter().filter(|&node| *node != self.me);
        let hearings = Vec::from_iter(others.map(|node| async move {
            let why = self.hear_out(node).await.err()?;
            debug!(%node, %why, "the scrub cannot ask");
            Some(node.clone())
        }));
        iter(hearings).buffer_unordered(AT_ONCE).filter_map(ready).collect().await
    }

    async fn hear_out(&self, node: &NodeId) -> io::Result<()> {
        loop {
            let since = self.heard.lock().get(node).copied();
            let request = Request::Changes { since };
            let Changes { holdings, mark } =
                self.store.ask(node, &request).await.map_err(io::Error::other)?;
            match holdings {
                Some(holdings) => self.take(holdings).await?,
                None => self.take_all(node).await?,
            }
            self.heard.lock().insert(node.clone(), mark);
            // A full page may have more behind it.
            if since.is_none_or(|since| mark.changes != since.changes + PAGE as u64) {
                return Ok(());
            }
        }
    }

    async fn take_all(&self, node: &NodeId) -> io::Result<()> {
        let mut next = Some(String::new());
        while let Some(from) = next {
            let page = self.store.ask::<Vec<Holding>>(node, &Request::List { from }).await;
            let page = page.map_err(io::Error::other)?;
            next = next_page(&page);
            self.take(page).await?;
        }
        Ok(())
    }

    async fn take(&self, theirs: Vec<Holding>) -> io::Result<()> {
        if theirs.is_empty() {
            return Ok(());
        }
        self.pace(theirs.iter().map(|it| HOLDING + it.entry.key.as_str().len()).sum()).await;
        let (me, layout) = (self.me.clone(), self.store.layout.clone());
        let twinned = self.shelf.work(move |shelf| {
            let (mut wanted, mut twinned) = (Vec::new(), Vec::new());
            for Holding { entry, shard } in theirs {
                let own = shelf.shard_of(&entry);
                twinned.extend((own.is_some() && own == shard).then(|| entry.key.clone()));
                let homes = layout.homes(&entry);
                if own.is_some() || layout.order(&entry.key).iter().take(homes).any(|it| *it == me)
                {
                    wanted.push(entry);
                }
            }
            shelf.adopt(wanted).map(|()| twinned)
        });
        let twinned = twinned.await?;
        let mut known = self.twinned.lock();
        let room = MAX_TWINNED.saturating_sub(known.len());
        known.extend(twinned.into_iter().take(room));
        Ok(())
    }
}
