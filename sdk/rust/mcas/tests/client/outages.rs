//! Servers that die or stand still.

use std::sync::atomic::AtomicBool;
use std::thread;
use std::time::Duration;

use mcas::ErrorKind::*;
use mcas::{Client, RoutePolicy, cancel_when};
use mcas_testing::{Server, TRANSPORTS, eventually, pattern};

use crate::{MIB, assert_fails, on_each_transport, open};

#[test]
fn pools_registrations_and_reads_outlast_a_restart() {
    on_each_transport(|server, pool| {
        let memory = pool
            .client()
            .register_direct_memory(pattern(MIB), RoutePolicy::Any);
        let mut memory = memory.unwrap();
        pool.put_direct("k", &memory).unwrap();
        memory.fill(0);
        server.kill();
        let read = pool.async_get_direct("k", memory);
        server.restart();
        let (length, memory) = read.wait();
        assert_eq!(length.unwrap(), MIB);
        assert!(*memory == pattern(MIB));
    });
}

#[test]
fn a_view_tells_that_its_server_was_lost() {
    let mut server = Server::start(&[]);
    let pool = open(&server, "shm", Client::DEFAULT_TIMEOUT);
    pool.put("k", pattern(MIB)).unwrap();
    // SAFETY: it is never read.
    let view = unsafe { pool.view("k") }.unwrap();
    server.restart();
    assert_fails(view.close(), Disconnected);
}

#[test]
fn a_deadline_ends_a_call_and_its_late_reply_is_not_taken_for_the_next() {
    let server = Server::start(&[]);
    for transport in TRANSPORTS {
        let patient = open(&server, transport, Client::DEFAULT_TIMEOUT);
        assert!(
            patient
                .put_many(&[("a", "1"), ("b", "2")])
                .iter()
                .all(Result::is_ok)
        );
        let mut hasty = None;
        eventually("a hasty client has connected", || {
            let client = Client::connect_with_timeout(
                &server.address(transport),
                Duration::from_millis(150),
            );
            hasty = client.and_then(|client| client.open_pool(transport)).ok();
            hasty.is_some()
        });
        let pool = hasty.unwrap();

        server.pause();
        assert!(assert_fails(pool.put("c", "3"), Timeout).may_have_been_applied());
        assert!(!assert_fails(pool.get("a"), Timeout).may_have_been_applied());
        let batch = pool.async_get_many(&["a", "b"]);
        assert_fails(pool.async_get("c").wait(), Timeout);
        let kinds = batch
            .wait()
            .into_iter()
            .map(|value| value.unwrap_err().kind());
        assert_eq!(Vec::from_iter(kinds), [Timeout, Timeout]);
        server.resume();
        eventually("the client has recovered", || {
            pool.get("b").map(|value| assert_eq!(value, "2")).is_ok()
        });
    }
}

#[test]
fn a_batch_says_which_writes_may_have_been_applied() {
    on_each_transport(|server, pool| {
        server.pause();
        let outcomes = cancel_when(&AtomicBool::new(true), || {
            Ok(pool.put_many(&[("a", "1"), ("b", "2")]))
        });
        let unknown = |outcome| assert_fails(outcome, Canceled).may_have_been_applied();
        assert_eq!(
            Vec::from_iter(outcomes.unwrap().into_iter().map(unknown)),
            [true, true]
        );
        server.resume();
    });
}

#[test]
fn a_flag_cancels_the_calls_within_its_scope() {
    on_each_transport(|server, pool| {
        let (set, clear) = (AtomicBool::new(true), AtomicBool::new(false));
        pool.put("k", "v").unwrap();
        server.pause();
        assert_fails(
            cancel_when(&set, || cancel_when(&clear, || pool.get("k"))),
            Canceled,
        );
        assert_fails(cancel_when(&set, || pool.async_get("k").wait()), Canceled);
        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(Duration::from_millis(150));
                server.resume();
            });
            assert_eq!(pool.get("k").unwrap(), "v");
        });
    });
}

#[test]
fn closing_the_client_cancels_its_calls() {
    on_each_transport(|server, pool| {
        server.pause();
        let read = pool.async_get("k");
        assert!(!read.wait_timeout(Duration::from_millis(20)));
        pool.client().clone().close().unwrap();
        assert_fails(read.wait(), Canceled);
        server.resume();
    });
}
