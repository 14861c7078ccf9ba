//! Relays a request's body as it comes, and takes a permit for the origin only for its last bytes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::body::min_rate::STALL_TIMEOUT;
use floodway_http::body::timeout::TimeoutBody;
use floodway_http::policy::fields;
use floodway_http::refusal::Refusal;
use futures_util::StreamExt;
use http::header::{CONTENT_LENGTH, EXPECT, TRANSFER_ENCODING};
use http::{HeaderValue, Request, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Frame;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::time::timeout;

/// A body that arrives whole within this time, as a form does, queues without holding a connection
/// to the origin.
const FORM_WAIT: Duration = Duration::from_millis(50);
/// Some origins never say 100 Continue, so a sender goes on without it (RFC 9110 §10.1.1).
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Upload {
    from: Body,
    to: mpsc::Sender<io::Result<Frame<Bytes>>>,
    remaining: Option<u64>,
    go_ahead: Option<Arc<Notify>>,
}

impl Upload {
    /// Takes over the request's body. Returns `None` if all of it has arrived already.
    pub(super) async fn begin(request: &mut Request<Body>) -> Result<Option<Self>, Refusal> {
        let mut from = std::mem::replace(request.body_mut(), Body::empty());
        let remaining = fields::content_length(request.headers());
        let expects = fields::lists(request.headers(), EXPECT, "100-continue");
        // Reading the body is what tells the visitor to continue, and only the origin may decide that.
        if !expects && let Ok(first) = timeout(FORM_WAIT, from.piece()).await {
            let first = first.map_err(|_| Refusal::BrokenUpload)?.unwrap_or_default();
            if first.is_empty() || remaining == Some(first.len() as u64) {
                request.headers_mut().insert(CONTENT_LENGTH, first.len().into());
                *request.body_mut() = Body::Whole(first);
                return Ok(None);
            }
            from = from.prepend(first);
        }
        if remaining.is_none() {
            request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let go_ahead = expects.then(|| on_continue(request));
        let (to, mut frames) = mpsc::channel(1);
        *request.body_mut() =
            Body::Stream(futures_util::stream::poll_fn(move |cx| frames.poll_recv(cx)).boxed());
        Ok(Some(Self { from: TimeoutBody::upload(from), to, remaining, go_ahead }))
    }

    /// Relays the body in the background, since an origin may answer before it has read all.
    /// The last bytes are sent once `permit` is granted, and the receiver then gets the permit.
    pub(super) fn relay<P: Send + 'static>(
        mut self,
        permit: impl Future<Output = Result<P, Refusal>> + Send + 'static,
    ) -> oneshot::Receiver<Result<P, Refusal>> {
        let (report, reported) = oneshot::channel();
        tokio::spawn(async move {
            let relayed = self.relay_all(permit).await;
            let failed = relayed.is_err();
            let _ = report.send(relayed);
            if failed {
                // Without this, a chunked body would end as if it were whole.
                let _ = self.to.send(Err(io::Error::other("the upload was given up"))).await;
            }
        });
        reported
    }

    async fn relay_all<P>(
        &mut self,
        permit: impl Future<Output = Result<P, Refusal>>,
    ) -> Result<P, Refusal> {
        let last = self.relay_all_but_the_end().await?;
        let granted = permit.await?;
        if let Some(last) = last {
            self.send(last).await?;
        }
        Ok(granted)
    }

    async fn relay_all_but_the_end(&mut self) -> Result<Option<Frame<Bytes>>, Refusal> {
        if let Some(go_ahead) = &self.go_ahead {
            let _ = timeout(CONTINUE_WAIT, go_ahead.notified()).await;
        }
        loop {
            let frame = match self.from.frame().await {
                None => return Ok(None),
                Some(Ok(frame)) => frame,
                Some(Err(error)) if error.kind() == io::ErrorKind::TimedOut => {
                    return Err(Refusal::SlowUpload);
                }
                Some(Err(_)) => return Err(Refusal::BrokenUpload),
            };
            let length = frame.data_ref().map_or(0, |data| data.len() as u64);
            self.remaining = self.remaining.map(|remaining| remaining.saturating_sub(length));
            if frame.is_trailers() || self.remaining == Some(0) {
                return Ok(Some(frame));
            }
            self.send(frame).await?;
        }
    }

    async fn send(&mut self, frame: Frame<Bytes>) -> Result<(), Refusal> {
        let sent = timeout(STALL_TIMEOUT, self.to.send(Ok(frame))).await;
        sent.map_err(|_| Refusal::TimedOut)?.map_err(|_| Refusal::Unreachable)
    }
}

fn on_continue(request: &mut Request<Body>) -> Arc<Notify> {
    let go_ahead = Arc::new(Notify::new());
    let told = go_ahead.clone();
    hyper::ext::on_informational(request, move |interim| {
        if interim.status() == StatusCode::CONTINUE {
            told.notify_one();
        }
    });
    go_ahead
}
