//! Cache pools. internal/conformance has the results that do not depend on time or on room.

use std::time::{Duration, SystemTime};

use mcas::{Client, ErrorKind, Pool, PoolOptions};
use mcas_testing::{Server, eventually};

use crate::{MIB, assert_fails};

const HOUR: Duration = Duration::from_secs(3600);

fn open_cache(server: &Server) -> Pool {
    let client = Client::connect(&server.address("shm")).unwrap();
    PoolOptions::new()
        .evict(true)
        .create(&client, "cache", 1)
        .unwrap()
}

fn hours_left(pool: &Pool, key: &str) -> Option<u64> {
    let left = pool
        .stat(key)
        .unwrap()
        .expires?
        .duration_since(SystemTime::now());
    Some((left.unwrap() + HOUR / 2).as_secs() / HOUR.as_secs())
}

#[test]
fn a_full_cache_evicts_all_but_what_is_pinned() {
    let server = Server::start(&[]);
    let (pool, value) = (open_cache(&server), vec![7; MIB]);
    pool.put("pinned", &value).unwrap();
    pool.pin("pinned").unwrap();
    for key in 0..40_u8 {
        pool.put([key], &value).unwrap();
    }
    assert!(pool.info().unwrap().evict && pool.stat("pinned").unwrap().pinned);
    let counting = pool.async_count_leading(&[b"pinned".to_vec(), vec![39], vec![0], vec![38]]);
    assert_eq!(counting.wait().unwrap(), 2);
}

#[test]
fn a_time_to_live_and_dont_stomp_combine_in_any_order() {
    let server = Server::start(&[]);
    let pool = open_cache(&server);
    let brief = pool.with_ttl(HOUR).unwrap();
    brief.dont_stomp().put("k", "v").unwrap();
    assert_eq!(hours_left(&pool, "k"), Some(1));
    let careful = pool.dont_stomp().with_ttl(HOUR).unwrap();
    assert_fails(careful.put("k", "w"), ErrorKind::KeyExists);

    brief.with_ttl(2 * HOUR).unwrap().put("k", "v").unwrap();
    brief.rename("k", "l").unwrap();
    careful.async_rename("l", "m").wait().unwrap();
    assert_eq!(hours_left(&pool, "m"), Some(2));
    assert_fails(careful.rename("m", "m"), ErrorKind::KeyExists);
}

#[test]
fn no_time_turns_into_another() {
    let server = Server::start(&[]);
    let pool = open_cache(&server);
    pool.with_ttl(HOUR).unwrap().put("k", "v").unwrap();
    let wraps_to_one = Duration::from_millis((1 << 48) + 1);
    assert_fails(
        pool.with_ttl(wraps_to_one).unwrap().put("k", "w"),
        ErrorKind::Invalid,
    );
    let zero = Duration::ZERO;
    assert_fails(pool.with_ttl(zero), ErrorKind::Invalid);
    assert_fails(pool.set_ttl("k", Some(zero)), ErrorKind::Invalid);
    assert_fails(
        pool.async_set_ttl("k", Some(zero)).wait(),
        ErrorKind::Invalid,
    );
    assert_eq!(hours_left(&pool, "k"), Some(1));
    pool.set_ttl("k", None).unwrap();
    assert_eq!(hours_left(&pool, "k"), None);
    pool.set_ttl("k", Some(Duration::from_nanos(1))).unwrap();
    eventually("the key expires", || !pool.exists("k").unwrap());
}
