//! The reply to a JSON request: any number of keep-alives, then a result or a refusal.

use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::channel::Channel;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<T> {
    /// A keep-alive, by which the caller can tell long work from a frozen node.
    Working,
    Done(T),
    /// With the reason, as a sentence for the operator.
    Refused(String),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Channel<S> {
    /// Sends a request, and waits for its result for as long as keep-alives arrive.
    pub(crate) async fn call<T: DeserializeOwned>(
        &mut self,
        request: &impl Serialize,
    ) -> Result<T> {
        self.send(request).await?;
        loop {
            match self.receive().await? {
                Reply::Working => {}
                Reply::Done(result) => return Ok(result),
                Reply::Refused(reason) => bail!(reason),
            }
        }
    }

    /// Runs `work`, and sends a keep-alive each `period`. If one cannot be sent, the caller has
    /// gone: the work is cancelled, and the error is returned.
    pub(crate) async fn keep_alive<F: Future>(
        &mut self,
        period: Duration,
        work: F,
    ) -> Result<F::Output> {
        let mut work = pin!(work);
        loop {
            match timeout(period, &mut work).await {
                Ok(output) => return Ok(output),
                Err(_) => self.send(&Reply::<()>::Working).await?,
            }
        }
    }

    /// Sends the last reply to a request. An error is sent as a refusal, with its causes.
    pub(crate) async fn reply(&mut self, result: Result<impl Serialize>) -> Result<()> {
        let refusal = |error| Reply::Refused(format!("{error:#}"));
        self.send(&result.map_or_else(refusal, Reply::Done)).await
    }
}
