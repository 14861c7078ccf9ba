//! One command on one connection: a request, keep-alives while the node works, and a reply.
//!
//! Requests and replies are JSON, so that a command and a node of different versions can still
//! tell each other what they do not understand.

use std::time::Duration;

use anyhow::{Result, anyhow};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};

use super::command::Command;
use crate::link::rpc::{Channel, Protocol};

pub(super) const PROTOCOL: Protocol = Protocol {
    timeout: Duration::from_secs(5),
    timed_out: "it did not reply in 5 s",
    closed: "it hung up without a reply",
    undecodable: "its reply is of another version of Floodway",
};
const KEEP_ALIVE_PERIOD: Duration = Duration::from_secs(1);

/// How every version refuses a command that it cannot read.
pub(crate) const UNKNOWN_COMMAND: &str = "it does not know this command; upgrade it";

/// The node's end: reads one command from `stream`, and replies with the result of `execute`.
pub(crate) async fn answer<F: Future<Output = Result<Value>>>(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    execute: impl FnOnce(Command) -> F,
    count_unknown: impl FnOnce(),
) -> Result<()> {
    let mut channel = Channel::new(stream, &PROTOCOL);
    let Some(request) = channel.next_frame().await? else { return Ok(()) };
    let result = match serde_json::from_slice(&request) {
        Ok(command) => channel.keep_alive(KEEP_ALIVE_PERIOD, execute(command)).await?,
        Err(_) => {
            count_unknown();
            Err(anyhow!(UNKNOWN_COMMAND))
        }
    };
    channel.reply(result).await
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::link::rpc::testing::connect;

    async fn return_7_after(delay: Duration) -> Result<Value> {
        tokio::time::sleep(delay).await;
        Ok(json!(7))
    }

    async fn send(request: Value, takes: Duration) -> Result<u32> {
        let (operator, node) = tokio::io::duplex(1024);
        let mut operator = Channel::new(operator, &PROTOCOL);
        tokio::join!(operator.call(&request), answer(node, |_| return_7_after(takes), || {})).0
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_answers_a_command_that_it_knows_and_says_so_when_it_does_not() {
        assert_eq!(send(json!({"command": "status"}), Duration::ZERO).await.unwrap(), 7);
        let refusal = send(json!({"command": "dance"}), Duration::ZERO).await.unwrap_err();
        assert_eq!(refusal.to_string(), "it does not know this command; upgrade it");
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_may_take_long_as_long_as_the_node_is_alive() {
        assert_eq!(send(json!({"command": "status"}), 100 * PROTOCOL.timeout).await.unwrap(), 7);
        let (operator, _frozen) = connect();
        let call = Channel::new(operator, &PROTOCOL).call::<u32>(&Command::Status).await;
        assert_eq!(call.unwrap_err().to_string(), "it did not reply in 5 s");
    }

    #[tokio::test(start_paused = true)]
    async fn a_command_and_its_replies_keep_their_bytes_on_the_wire() {
        let request = r#"{"command":"rollback","site":"example.org"}"#;
        let replies = [r#""working""#, r#"{"done":7}"#];

        let (operator, mut node) = connect();
        let mut operator = Channel::new(operator, &PROTOCOL);
        let command = Command::Rollback { site: "example.org".parse().unwrap() };
        let (result, ()) = tokio::join!(operator.call::<u32>(&command), async {
            node.expect(request).await;
            for reply in replies {
                node.send(reply).await;
            }
        });
        assert_eq!(result.unwrap(), 7);

        let refusal = [r#"{"refused":"it does not know this command; upgrade it"}"#];
        for (request, replies) in [(request, &replies[..]), ("{}", &refusal)] {
            let (node, mut operator) = connect();
            operator.send(request).await;
            answer(node, |_| return_7_after(KEEP_ALIVE_PERIOD * 3 / 2), || {}).await.unwrap();
            for reply in replies {
                operator.expect(reply).await;
            }
        }
    }
}
