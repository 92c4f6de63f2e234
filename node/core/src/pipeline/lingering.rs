//! A request that may go on after its client has gone.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

use crate::http::Response;

/// If it is dropped unfinished after its work has set the flag, that work goes on in a task of its own.
pub(super) struct Lingering {
    work: Option<BoxFuture<'static, Response>>,
    must_finish: Arc<AtomicBool>,
}

impl Lingering {
    pub fn new<F: Future<Output = Response> + Send + 'static>(work: impl FnOnce(Arc<AtomicBool>) -> F) -> Self {
        let must_finish = Arc::<AtomicBool>::default();
        Self { work: Some(work(must_finish.clone()).boxed()), must_finish }
    }
}

impl Future for Lingering {
    type Output = Response;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Response> {
        // Taken out meanwhile, so that work which has panicked is not run again.
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let polled = work.poll_unpin(context);
        self.work = polled.is_pending().then_some(work);
        polled
    }
}

impl Drop for Lingering {
    fn drop(&mut self) {
        if let Some(work) = self.work.take().filter(|_| self.must_finish.load(Ordering::Relaxed))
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
    async fn dropped_work_goes_on_only_if_it_has_asked_to() {
        for asks in [false, true] {
            let (finished, outcome) = oneshot::channel();
            let work = async move |must_finish: Arc<AtomicBool>| {
                must_finish.store(asks, Ordering::Relaxed);
                tokio::task::yield_now().await;
                finished.send(()).map(|()| Response::default()).unwrap()
            };
            assert!(Lingering::new(work).now_or_never().is_none());
            assert_eq!(outcome.await.is_ok(), asks);
        }
    }
}
