//! Fetches the roots and buckets of a site's releases from a node.

use std::io::{self, Read};
use std::sync::mpsc;

use anyhow::{Result, ensure};
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::{NodeId, SiteName};

use crate::control::Operator;
use crate::link::Purpose;
use crate::link::rpc::Channel;
use crate::publish::protocol::{PROTOCOL, Request};
use crate::publish::{manifest, transfer};

pub(super) async fn open(operator: &Operator, node: &NodeId, site: &SiteName) -> Result<Channel> {
    let mut channel = Channel::new(operator.dialer.dial(node, Purpose::Files).await?, &PROTOCOL);
    channel.send(&Request::Fetch { site: site.clone() }).await?;
    Ok(channel)
}

/// Fetches parts of a manifest into memory.
pub(super) async fn fetch(channel: &mut Channel, hashes: Vec<ContentHash>) -> Result<Vec<Vec<u8>>> {
    let ((sender, received), count) = (mpsc::channel(), hashes.len());
    let sink = move |hash, from: &mut dyn Read| {
        let mut bytes = Vec::new();
        from.take(manifest::MAX_BYTES).read_to_end(&mut bytes)?;
        if ContentHash::of(&bytes) == hash {
            sender.send(bytes).map_err(io::Error::other)?;
        }
        Ok(())
    };
    if count > 0 {
        transfer::pull(channel, hashes, 0, sink).await??;
    }
    let blobs = Vec::from_iter(received.try_iter());
    ensure!(blobs.len() == count, "the node lacks a part of the manifest");
    Ok(blobs)
}
