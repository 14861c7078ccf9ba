//! Keeps a request's permit past the head of its response, until the origin has finished the body.
//!
//! An application may send its head early, and only then do its work. The body is read ahead of its
//! receiver, so that a slow visitor holds no permit. A large body or a stream gives the permit back.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::fields;
use futures_util::{FutureExt, StreamExt, stream};
use http::Response;
use http_body_util::{BodyExt, BodyStream};
use hyper::body::{Body as _, Frame};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use crate::origin_limit::OriginPermit;

/// An origin that has sent this many bytes is sending a file, and no longer making a page.
const MAX_AHEAD: usize = 128 << 10;
/// Each piece counts as at least this many bytes, which bounds their number.
const MIN_PIECE: usize = 256;
/// A body that is not a page and takes longer than this is a stream.
const STREAM_AFTER: Duration = Duration::from_secs(2);

/// A page may hold the permit for up to `page_time`.
pub(super) fn hold_until_finished(
    response: Response<Body>,
    permit: OriginPermit,
    page_time: Duration,
) -> Response<Body> {
    let length = response.body().size_hint().exact();
    let is_large = length.is_some_and(|length| length > MAX_AHEAD as u64);
    if response.body().is_end_stream() || is_large || fields::is_endless(response.headers()) {
        return response;
    }
    let is_page = fields::has_type(response.headers(), &["text/html"]);
    let time_limit = if is_page { page_time } else { STREAM_AFTER };
    response.map(|mut body| {
        // Most small bodies come with their head, and need no task.
        let first = body.frame().now_or_never();
        let data = first.as_ref().and_then(|frame| frame.as_ref()?.as_ref().ok()?.data_ref());
        if let Some(whole) = data.filter(|data| Some(data.len() as u64) == length) {
            return Body::Whole(whole.clone());
        }
        let ((ahead, mut frames), (give_rest, rest)) =
            (mpsc::unbounded_channel(), oneshot::channel());
        tokio::spawn(async move {
            let reading = async {
                let (mut next, mut read) = (first, 0);
                while let Some(frame) = match next.take() {
                    Some(frame) => frame,
                    None => body.frame().await,
                } {
                    let data = frame.as_ref().ok().and_then(Frame::data_ref);
                    read += data.map_or(MAX_AHEAD, |data| data.len().max(MIN_PIECE));
                    // The origin goes on with its work even if the receiver has left.
                    let _ = ahead.send(frame);
                    if read >= MAX_AHEAD {
                        return false;
                    }
                }
                true
            };
            let has_ended = timeout(time_limit, reading).await == Ok(true);
            drop((permit, ahead));
            let _ = give_rest.send((!has_ended).then_some(body));
        });
        let rest = rest.map(|rest| match rest {
            Ok(body) => BodyStream::new(body.unwrap_or_else(Body::empty)).left_stream(),
            Err(_) => stream::iter([Err(std::io::ErrorKind::Interrupted.into())]).right_stream(),
        });
        let frames = stream::poll_fn(move |cx| frames.poll_recv(cx));
        Body::Stream(frames.chain(rest.flatten_stream()).boxed())
    })
}
