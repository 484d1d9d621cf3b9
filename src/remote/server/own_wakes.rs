//! Keeps a connection's wakes of itself from the scheduler.
//!
//! hyper wakes a connection's task whenever a handler takes a piece of a body, though that task is the
//! one that is running. tokio takes this for a yield: it queues the task, and rouses another worker
//! with a system call. That would be for every call that has a body.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::task::AtomicWaker;

/// Wakes go on to the task.
const OPEN: u8 = 0;
/// Wakes are held back, and there has been none.
const HOLDING: u8 = 1;
const HELD: u8 = 2;

#[derive(Default)]
struct Relay {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let hold = |state: u8| (state != OPEN).then_some(HELD);
        if self.state.fetch_update(Ordering::AcqRel, Ordering::Acquire, hold).is_err() {
            self.task.wake();
        }
    }
}

/// Runs `future`, and polls it again at once if it is woken during a poll. A wake during that second
/// poll does reach the scheduler, so a future that means to yield still does.
pub(super) async fn absorb<F: Future>(future: F) -> F::Output {
    let (mut future, relay) = (pin!(future), Arc::new(Relay::default()));
    let waker = Waker::from(relay.clone());
    poll_fn(|task| {
        relay.task.register(task.waker());
        let mut poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        relay.state.store(HOLDING, Ordering::Release);
        let first = poll();
        match (first, relay.state.swap(OPEN, Ordering::AcqRel)) {
            (Poll::Pending, HELD) => poll(),
            (first, _) => first,
        }
    })
    .await
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::sync::atomic::AtomicUsize;

    use super::*;

    #[derive(Default)]
    struct Task(AtomicUsize);

    impl Wake for Task {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Ordering::Relaxed);
        }
    }

    #[test]
    fn one_wake_in_a_poll_is_absorbed_and_no_wake_is_lost() {
        for (own_wakes, polls, passed_on) in [(0, 1, 0), (1, 2, 0), (2, 2, 1), (9, 2, 1)] {
            let (task, wakers) = (Arc::new(Task::default()), RefCell::new(Vec::new()));
            let mut future = pin!(absorb(poll_fn(|cx| {
                wakers.borrow_mut().push(cx.waker().clone());
                if wakers.borrow().len() <= own_wakes {
                    cx.waker().wake_by_ref();
                }
                Poll::<()>::Pending
            })));
            let waker = Waker::from(task.clone());
            assert!(future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            assert_eq!((wakers.borrow().len(), task.0.load(Ordering::Relaxed)), (polls, passed_on));
            wakers.borrow()[0].wake_by_ref();
            assert!(task.0.load(Ordering::Relaxed) > 0);
        }
    }
}
