//! Work that goes on when its caller leaves, without the cost of a task while the caller stays.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

/// A future that is spawned as a task if it is dropped before it has finished.
pub(super) struct Unstoppable<T: Send + 'static>(Option<BoxFuture<'static, T>>);

impl<T: Send> Unstoppable<T> {
    pub(super) fn new(work: impl Future<Output = T> + Send + 'static) -> Self {
        Self(Some(work.boxed()))
    }
}

impl<T: Send> Future for Unstoppable<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let output =
            ready!(self.0.as_mut().expect("it is not polled after its end").poll_unpin(cx));
        self.0 = None;
        Poll::Ready(output)
    }
}

impl<T: Send> Drop for Unstoppable<T> {
    fn drop(&mut self) {
        if let Some(work) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_is_dropped_half_way_still_ends() {
        let ((go, gone), (end, ended)) = (oneshot::channel(), oneshot::channel());
        let work = Unstoppable::new(async { end.send(gone.await) });
        assert!(work.now_or_never().is_none());
        go.send(7).unwrap();
        assert_eq!(ended.await, Ok(Ok(7)));
    }
}
