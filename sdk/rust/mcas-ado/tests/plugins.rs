//! Runs plugins in a real server's host.

use std::sync::LazyLock;
use std::time::Duration;

use mcas::{AdoFlags, Client, Error, ErrorKind, Invocation, Pool, Response, Result};
use mcas_testing::{Server, build, eventually};

fn serve(flags: &[&str]) -> (Server, Client) {
    static PLUGIN: LazyLock<String> = LazyLock::new(|| {
        build(
            &["-p", "mcas-ado", "--example", "every_callback"],
            "examples/libevery_callback.so",
        )
    });
    let server = Server::start(&[&["--ado", &PLUGIN], flags].concat());
    let client = Client::connect(&server.address("shm")).unwrap();
    (server, client)
}

fn start() -> (Server, Pool) {
    let (server, client) = serve(&[]);
    (server, client.create_pool("pool", 1).unwrap())
}

fn texts(responses: Result<Vec<Response>>) -> Vec<String> {
    let text = |response: Response| String::from_utf8(response.data.into()).unwrap();
    responses.unwrap().into_iter().map(text).collect()
}

fn call(pool: &Pool, key: &str, request: &str) -> Vec<String> {
    texts(pool.invoke_ado(key, request, 0, AdoFlags::NONE))
}

#[track_caller]
fn assert_fails(pool: &Pool, key: &str, request: &str, kind: ErrorKind, words: &str) {
    let error: Error = pool
        .invoke_ado(key, request, 0, AdoFlags::NONE)
        .unwrap_err();
    assert!(
        error.kind() == kind && error.to_string().contains(words),
        "{error:?}"
    );
}

#[test]
fn the_example_counts_through_a_restart() {
    let mut server = Server::start(&["--ado", &build(&["-p", "counter"], "libcounter.so")]);
    let client = Client::connect(&server.address("tcp")).unwrap();
    let pool = client.create_pool("pool", 1).unwrap();
    assert_eq!(
        texts(pool.invoke_ado("hits", "40", 8, AdoFlags::NONE)),
        ["40"]
    );
    server.restart();
    assert_eq!(pool.get("hits").unwrap(), 40_i64.to_le_bytes());
    assert_eq!(call(&pool, "hits", "2"), ["42"]);
    assert_fails(
        &pool,
        "hits",
        "two",
        ErrorKind::PluginFailed,
        "invalid digit",
    );
}

#[test]
fn a_plugin_needs_no_library_of_mcas() {
    let plugin = build(&["-p", "counter"], "libcounter.so");
    let needed = mcas_testing::run(std::process::Command::new("ldd").arg(plugin));
    assert!(
        needed.contains("libc.so") && !needed.contains("libmcas"),
        "{needed}"
    );
}

#[test]
fn a_plugin_hears_of_its_launch_and_its_end() {
    let (mut server, client) = serve(&["--ado", "passthru", "--ado-param", "colour=red"]);
    let (doomed, kept) = (
        client.create_pool("doomed", 1),
        mcas::PoolOptions::new()
            .evict(true)
            .create(&client, "kept", 1),
    );
    let (doomed, kept) = (doomed.unwrap(), kept.unwrap());
    assert_eq!(
        call(&kept, "", "launch"),
        [r#"kept 32 hstore (true, 0, 0) {"colour": "red"} 0"#]
    );
    assert_eq!(call(&doomed, "", "calls"), ["1"]);
    doomed.close().unwrap();
    client.delete_pool("doomed").unwrap();
    eventually("it logs the deletion", || {
        server.log().contains("deleted: doomed")
    });
    server.stop();
    assert!(server.log().contains("shut down: kept"));

    server.restart();
    for (name, words) in [("refuses", "not this pool"), ("panics", "never this pool")] {
        let client = Client::connect(&server.address("tcp")).unwrap();
        let pool = client.create_pool(name, 1).unwrap();
        let error = pool.invoke_ado("", "calls", 0, AdoFlags::NONE).unwrap_err();
        assert!(error.to_string().contains(words), "{error:?}");
    }
}

#[test]
fn signals_arrive_as_work() {
    let (_server, client) = serve(&["--ado-signals", "post-put,post-get,post-erase"]);
    let pool = client.create_pool("pool", 1).unwrap();
    pool.put("k", "abc").unwrap();
    pool.get("k").unwrap();
    pool.erase("k").unwrap();
    assert_eq!(
        call(&pool, "", "signals"),
        ["PostPut k 3, PostGet k 3, PostErase k 1"]
    );
}

#[test]
fn every_form_of_invocation_brings_its_responses() {
    let (_server, pool) = start();
    let (none, keep) = (AdoFlags::NONE, AdoFlags::NO_OVERWRITE | AdoFlags::READ_ONLY);
    assert_eq!(call(&pool, "", "describe"), ["", "old", "none"]);
    assert_eq!(
        texts(pool.invoke_ado("a", "describe", 2, none)),
        ["a", "new", "\0\0"]
    );
    assert_eq!(
        texts(pool.async_invoke_ado("b", "describe", 1, none).wait()),
        ["b", "new", "\0"]
    );
    assert_eq!(
        texts(pool.invoke_put_ado("a", "describe", "put", 0, none))[2],
        "put"
    );
    let kept = pool.async_invoke_put_ado("a", "describe", "other", 0, keep);
    assert_eq!(texts(kept.wait())[2], "put");

    let batch = ["7", "seven", "describe"].map(|request| Invocation {
        key: b"a",
        request: request.as_bytes(),
        value_size: 0,
    });
    for outcomes in [
        pool.invoke_ado_many(&batch, none),
        pool.async_invoke_ado_many(&batch, none).wait(),
    ] {
        let [first, failed, last] = outcomes.try_into().unwrap();
        assert_eq!(texts(first), ["7"]);
        assert!(failed.unwrap_err().to_string().contains("invalid digit"));
        assert_eq!(texts(last), ["a", "old", "put"]);
    }

    assert!(call(&pool, "a", "erase").is_empty());
    assert!(!pool.exists("a").unwrap());
}

#[test]
fn values_and_other_keys_can_be_changed() {
    let (_server, pool) = start();
    pool.put("k", "abcdef").unwrap();
    call(&pool, "k", "bytes");
    assert_eq!(pool.get("k").unwrap(), "aXcdaX\0\0");

    pool.put("source", "moved").unwrap();
    call(&pool, "", "keys");
    assert_eq!(pool.get("copy").unwrap(), "moved");
    assert!(!pool.exists("source").unwrap());

    pool.put("locked", "old").unwrap();
    call(&pool, "", "lock");
    let put = pool.async_put("locked", "new");
    assert!(!put.wait_timeout(Duration::from_millis(50)));
    call(&pool, "", "unlock");
    put.wait().unwrap();
}

#[test]
fn pool_memory_and_heaps_outlast_the_server() {
    let (mut server, pool) = start();
    pool.invoke_put_ado("root", "attach", "detached", 16, AdoFlags::DETACHED)
        .unwrap();
    for _ in 0..2 {
        pool.invoke_ado("stack", "push", 1 << 20, AdoFlags::NONE)
            .unwrap();
    }
    server.restart();
    assert_eq!(pool.count().unwrap(), 2);
    assert_eq!(call(&pool, "root", "detach"), ["detached", "own"]);
    assert_fails(
        &pool,
        "root",
        "detach",
        ErrorKind::KeyNotFound,
        "not allocated",
    );
    assert_eq!(call(&pool, "stack", "pop"), ["2"]);
    assert_eq!(call(&pool, "stack", "pop"), ["1"]);
}

#[test]
fn keys_can_be_searched_and_tensors_described() {
    let (_server, pool) = start();
    for (key, value) in [("a", "1"), ("b", "2"), ("c", "3")] {
        pool.put(key, value).unwrap();
        std::thread::sleep(Duration::from_millis(20)); // The server's clock may be coarse.
    }
    assert_eq!(call(&pool, "", "search"), ["123", "b"]);

    pool.put_tensor("t", &[2, 2], b"wxyz").unwrap();
    assert_eq!(call(&pool, "t", "tensor"), ["uint8 [2, 2]", "wxyz"]);
    assert_fails(&pool, "a", "tensor", ErrorKind::TensorMismatch, "");
}

#[test]
fn an_error_or_a_panic_fails_only_its_call() {
    let (_server, pool) = start();
    pool.put("k", "--").unwrap();
    assert_fails(&pool, "k", "refuse", ErrorKind::OutOfBounds, "0 is text");
    assert_fails(
        &pool,
        "k",
        "commit and panic",
        ErrorKind::PluginFailed,
        "panicked: after 2 edits",
    );
    assert_eq!(pool.get("k").unwrap(), "1-");
    assert_fails(
        &pool,
        "k",
        "panic in a visitor",
        ErrorKind::PluginFailed,
        "panicked: no visitors",
    );
    assert_eq!(call(&pool, "", "calls"), ["4"], "the host has restarted");
}
