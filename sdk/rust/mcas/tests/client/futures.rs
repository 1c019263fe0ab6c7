//! Operations, with the least that an executor can be.

use std::os::fd::{AsFd, AsRawFd};
use std::pin::{Pin, pin};
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use mcas::{CompletionQueue, ErrorKind, Result};
use mcas_testing::{eventually, pattern};

use crate::{MIB, assert_fails, on_each_transport};

const PATIENCE: Duration = Duration::from_secs(20);

struct Bell(mpsc::Sender<()>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        _ = self.0.send(());
    }
}

/// Polls only when it is woken, so a lost wake-up fails the test.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    let (bell, rings) = mpsc::channel();
    let (waker, mut future) = (Waker::from(Arc::new(Bell(bell))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => rings.recv_timeout(PATIENCE).expect("nobody woke the task"),
        }
    }
}

fn is_pending(future: &mut (impl Future + Unpin), waker: &Waker) -> bool {
    Pin::new(future)
        .poll(&mut Context::from_waker(waker))
        .is_pending()
}

/// A buffer whose end shows in the count of an `Arc`.
struct Counted {
    bytes: Vec<u8>,
    _alive: Arc<()>,
}

impl AsMut<[u8]> for Counted {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}

#[test]
fn every_data_call_can_be_awaited() {
    on_each_transport(|_, pool| {
        let calls = async {
            pool.async_put("a", "first").await?;
            pool.async_rename("a", "b").await?;
            assert_eq!(pool.async_get("b").await?, "first");
            assert_fails(
                pool.dont_stomp().async_put("b", "").await,
                ErrorKind::KeyExists,
            );
            pool.async_erase("b").await?;

            pool.async_put_gather("k", vec!["ab", "cd"]).await.0?;
            pool.async_put_direct_offset("k", 3, *b"X").await.0?;
            let (length, parts) = pool.async_get_scatter("k", vec![[0; 3]; 2]).await;
            assert_eq!((length?, parts.concat()), (4, b"abcX\0\0".into()));
            let (outcome, part) = pool.async_get_direct_offset("k", 2, [0; 2]).await;
            assert_eq!(outcome.map(|()| part)?, *b"cX");

            let (outcome, value) = pool.async_put_direct("large", pattern(3 * MIB)).await;
            outcome?;
            let (short, _) = pool.async_get_direct("large", [0; 1]).await;
            assert_eq!(short.unwrap_err().needed_len(), Some(value.len()));

            pool.async_put_many(vec![("x", "1"), ("y", "22")])
                .await
                .0
                .into_iter()
                .collect::<Result<()>>()?;
            let (lengths, pairs) = pool
                .async_get_direct_many(vec![("x", [0]), ("y", [0])])
                .await;
            assert_eq!(pairs[0].1, *b"1");
            assert_eq!(lengths[1].as_ref().unwrap_err().needed_len(), Some(2));
            pool.async_erase_many(&["x"]).await.remove(0)?;
            let lengths = pool.async_exists_many(&["x", "y"]).await;
            assert_eq!(
                Vec::from_iter(lengths.into_iter().map(Result::ok)),
                [None, Some(2)]
            );
            Result::<()>::Ok(())
        };
        // Runtimes that move tasks between threads need this to compile.
        let outcome = std::thread::scope(|scope| scope.spawn(|| block_on(calls)).join());
        outcome.unwrap().unwrap();
    });
}

#[test]
fn operations_on_one_key_keep_their_order() {
    on_each_transport(|_, pool| {
        let start = |i: u32| (pool.async_put("k", i.to_le_bytes()), pool.async_get("k"));
        let rounds = Vec::from_iter((0..300).map(start));
        drop(pool);
        for (i, (put, get)) in (0_u32..).zip(rounds) {
            assert_eq!(block_on(get).unwrap(), i.to_le_bytes());
            block_on(put).unwrap();
        }
    });
}

#[test]
fn the_latest_waker_is_woken_even_after_another_has_panicked() {
    struct Panics;
    impl Wake for Panics {
        fn wake(self: Arc<Self>) {
            panic!("this waker is meant to panic");
        }
    }

    on_each_transport(|server, pool| {
        server.pause();
        let (mut first, mut second) = (pool.async_put("k", "1"), pool.async_put("k", "2"));
        let (bell, rings) = mpsc::channel();
        assert!(is_pending(&mut first, &Arc::new(Panics).into()));
        assert!(is_pending(&mut second, Waker::noop()));
        assert!(is_pending(&mut second, &Arc::new(Bell(bell)).into()));
        server.resume();
        rings.recv_timeout(PATIENCE).unwrap();
        assert!(!is_pending(&mut second, Waker::noop()));
    });
}

#[test]
fn a_canceled_read_gives_its_buffer_back_for_good() {
    on_each_transport(|server, pool| {
        pool.put("k", pattern(MIB)).unwrap();
        server.pause();
        let read = pool.async_get_direct("k", vec![0; MIB]);
        assert!(!read.wait_timeout(Duration::from_millis(20)) && !read.check_async_completion());
        read.cancel();
        let (outcome, buffer) = block_on(read);
        assert_fails(outcome, ErrorKind::Canceled);
        server.resume();
        assert!(pool.get("k").unwrap() == pattern(MIB));
        assert!(buffer == vec![0; MIB]);
    });
}

#[test]
fn dropping_frees_the_buffer_and_forgetting_keeps_it() {
    on_each_transport(|server, pool| {
        pool.put("k", pattern(MIB)).unwrap();
        let alive = Arc::new(());
        let buffer = || Counted {
            bytes: vec![0; MIB],
            _alive: alive.clone(),
        };
        server.pause();
        let mut dropped = pool.async_get_direct("k", buffer());
        let bell = Arc::new(Bell(mpsc::channel().0));
        assert!(is_pending(&mut dropped, &bell.clone().into()));
        drop(dropped);
        assert_eq!(Arc::strong_count(&alive), 1);
        eventually("the waker is dropped", || Arc::strong_count(&bell) == 1);

        std::mem::forget(pool.async_get_direct("k", buffer()));
        server.resume();
        pool.erase("k").unwrap(); // This comes after the read.
        assert_eq!(Arc::strong_count(&alive), 2);
    });
}

#[test]
fn a_queue_is_readable_while_it_has_completions() {
    #[repr(C)]
    struct PollFd(i32, i16, i16);
    const POLLIN: i16 = 1;
    unsafe extern "C" {
        fn poll(descriptors: &mut PollFd, count: u64, timeout_ms: i32) -> i32;
    }

    let queue = CompletionQueue::new().unwrap();
    // SAFETY: the array has one element.
    let readable = || unsafe { poll(&mut PollFd(queue.as_fd().as_raw_fd(), POLLIN, 0), 1, 0) } == 1;
    on_each_transport(|server, pool| {
        server.pause();
        let put = pool.async_put("k", "v");
        queue.watch(&put, 7).unwrap();
        assert_fails(queue.watch(&put, 8), ErrorKind::Invalid);
        assert!(!readable() && queue.take(Duration::ZERO).unwrap().is_empty());
        server.resume();
        eventually("the queue is readable", readable);
        assert_eq!(queue.take(PATIENCE).unwrap(), [7]);
        assert!(put.check_async_completion() && !readable());
        put.wait().unwrap();

        let get = pool.async_get("k");
        queue.watch(&get, 9).unwrap();
        assert_eq!(block_on(get).unwrap(), "v");
        assert_eq!(queue.take(PATIENCE).unwrap(), [9]);
    });
}
