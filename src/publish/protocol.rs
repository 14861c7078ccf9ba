//! The JSON messages on a connection that carries a release.
//!
//! The caller begins with a [`Request`]. Then the end that lacks blobs asks for them with
//! [`Message::Want`], whichever end has dialled, and gets them as [`transfer`](super::transfer)
//! describes. A node ends a [`Request::Publish`] with a [`Reply`].

use std::time::Duration;

use floodway_overlay::content::ContentHash;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::publish::{ReleaseMode, SwitchReport};
use serde::{Deserialize, Serialize};

use crate::link::rpc::{Protocol, Reply};

pub(crate) const PROTOCOL: Protocol = Protocol {
    timeout: Duration::from_secs(60),
    timed_out: "it has stalled for 60 s",
    closed: "it hung up",
    undecodable: "it is of another version of Floodway",
};

/// Hashes in one [`Message::Want`]. They fit into a frame, with room to spare.
pub(crate) const MAX_WANTED: usize = 8192;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    /// The caller wants blobs.
    Fetch { site: SiteName },
    /// The caller has a release. The node is to receive it, and to switch the pool to it.
    Publish {
        site: SiteName,
        release: ContentHash,
        #[serde(rename = "manner")]
        mode: ReleaseMode,
    },
}

/// What the end that receives blobs sends.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Message {
    /// `bytes_left` counts these blobs and all that will be wanted next, as far as that is known.
    Want { hashes: Vec<ContentHash>, bytes_left: u64 },
    /// `Working` means that the node has the release, and waits for the other nodes. `Done(None)`
    /// means that the pool serves that release already.
    #[serde(untagged)]
    Reply(Reply<Option<SwitchReport>>),
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::rpc::Channel;
    use crate::link::rpc::testing::connect;

    #[tokio::test]
    async fn requests_and_replies_keep_their_bytes_on_the_wire() {
        let (publisher, mut node) = connect();
        let mut publisher = Channel::new(publisher, &PROTOCOL);
        let (site, release) = ("a.org".parse::<SiteName>().unwrap(), ContentHash::of(b""));
        publisher.send(&Request::Fetch { site: site.clone() }).await.unwrap();
        node.expect(r#"{"fetch":{"site":"a.org"}}"#).await;
        publisher
            .send(&Request::Publish { site, release, mode: ReleaseMode::Usual })
            .await
            .unwrap();
        node.expect(format!(
            r#"{{"publish":{{"site":"a.org","release":"{release}","manner":"usual"}}}}"#
        ))
        .await;

        for reply in [
            r#""working""#,
            r#"{"done":null}"#,
            r#"{"done":{"lead":{"secs":1,"nanos":2},"down":["b"],"unconfirmed":[],"is_outdone":false}}"#,
            r#"{"refused":"no room"}"#,
        ] {
            node.send(reply).await;
            let Message::Reply(decoded) = publisher.receive().await.unwrap() else {
                panic!("{reply} was not read as a reply");
            };
            assert_eq!(serde_json::to_string(&decoded).unwrap(), reply);
        }
    }
}
