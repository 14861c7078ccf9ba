//! An operator's commands to a running pool, over the overlay port.
//!
//! Requests and replies are JSON, so that a command and a node of different versions can still
//! tell each other what they do not understand.

mod operator;

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::{NodeId, Pin, Purge, Record, SiteName};
use serde::{Deserialize, Serialize};

pub(crate) use self::operator::{Operator, note_down};

/// Either end gives up after this long without a word from the other.
pub(crate) const SILENCE: Duration = Duration::from_secs(5);

/// How every version refuses a command that it cannot read.
pub(crate) const UNKNOWN_COMMAND: &str = "it does not know this command; upgrade it";

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    /// Gives a [`Status`](crate::status::Status).
    Status,
    /// Gives an [`Account`](crate::status::report::Account).
    Account { sites: Vec<SiteName> },
    /// Gives a [`Confirmation`].
    Purge { purge: Purge },
    /// Gives, for each URL, how long the node's copy stays fresh, or why it has none.
    Warm { urls: Vec<String> },
    /// Gives a [`Switched`](floodway_overlay::Switched).
    Refresh { urls: BTreeMap<SiteName, Vec<String>> },
    /// Gives the release that it has gone back to, and the same.
    Rollback { site: SiteName },
    /// Gives the node's [`ROUTING_VERSION`](crate::publish::manifest::ROUTING_VERSION).
    RoutingVersion,
    /// Gives the [`Record`] that the node has written, and sent to the others.
    Pin { site: SiteName, pin: Pin },
    /// Gives null once the node has the record on its disk.
    Keep { record: Record },
    /// Gives the node's [`Testimony`](crate::node::self_check::Testimony).
    Testify,
    /// Gives what is wrong with the site's origin as the node finds it, or null.
    Probe { site: SiteName },
}

/// How a change to the whole pool went. The nodes that are not named have acted.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Confirmation {
    pub(crate) down: Vec<NodeId>,
    /// Alive, yet they did not say in time that they had acted.
    pub(crate) unconfirmed: Vec<NodeId>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<T> {
    /// Sent now and then during a long command, to tell it from a frozen node.
    Working,
    Done(T),
    Refused(String),
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::node::control;

    async fn send(request: Value, takes: Duration) -> anyhow::Result<u32> {
        let (mut operator, mut node) = tokio::io::duplex(1024);
        let act = async |_| {
            tokio::time::sleep(takes).await;
            Ok(json!(7))
        };
        let answering = control::answer(&mut node, act, || {});
        tokio::join!(operator::exchange(&mut operator, &request), answering).0
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_answers_a_command_that_it_knows_and_says_so_when_it_does_not() {
        assert_eq!(send(json!({"command": "status"}), Duration::ZERO).await.unwrap(), 7);
        let refusal = send(json!({"command": "dance"}), Duration::ZERO).await.unwrap_err();
        assert_eq!(refusal.to_string(), "it does not know this command; upgrade it");
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_may_take_long_as_long_as_the_node_is_alive() {
        assert_eq!(send(json!({"command": "status"}), 100 * SILENCE).await.unwrap(), 7);
        let (mut operator, _frozen) = tokio::io::duplex(1024);
        let error = operator::exchange::<u32>(&mut operator, &Command::Status).await.unwrap_err();
        assert_eq!(error.to_string(), "it did not reply in 5 s");
    }
}
