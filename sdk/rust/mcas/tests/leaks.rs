//! This is alone in its process, since it measures the C heap, which Rust and the library share.

use mcas::{AdoFlags, Client, Pattern, Pool, Result, RoutePolicy};
use mcas_testing::Server;

const ROUNDS: usize = 1000;

#[repr(C)]
struct MallocInfo {
    before: [usize; 7],
    in_use: usize,
    after: [usize; 2],
}

unsafe extern "C" {
    safe fn mallinfo2() -> MallocInfo;
}

fn make_each_call_that_allocates(pool: &Pool) -> Result<()> {
    let client = pool.client();
    client.statistics()?;
    client.list_pools()?;
    pool.info()?;
    pool.async_put("k", vec![1; 100]).wait()?;
    pool.get("k")?;
    pool.get("missing").unwrap_err();
    pool.get_many(&["k", "missing"]).remove(0)?;
    pool.find(&Pattern::any(), 0)?;
    pool.keys(&mcas::Pattern::any()).next().unwrap()?;
    pool.invoke_ado("k", "request", 0, AdoFlags::NONE)?;
    pool.async_get("k").wait()?;
    pool.async_get_many(&["k", "missing"]).wait().remove(0)?;
    let buffer = client.register_direct_memory(vec![0; 100], RoutePolicy::Any)?;
    let unclaimed = pool.async_get_direct("k", buffer);
    assert!(unclaimed.wait_timeout(Client::DEFAULT_TIMEOUT));
    Ok(())
}

#[test]
fn calls_leave_nothing_allocated() {
    let server = Server::start(&["--ado", "passthru"]);
    let client = Client::connect(&server.address("shm")).unwrap();
    let pool = client.create_pool("pool", 1).unwrap();
    let in_use_after = |rounds| {
        (0..rounds).for_each(|_| make_each_call_that_allocates(&pool).unwrap());
        mallinfo2().in_use
    };
    let (warm, after) = (in_use_after(200), in_use_after(ROUNDS));
    // The smallest allocation takes 32 bytes. A new thread of the library's also takes some.
    assert!(after < warm + 24 * ROUNDS, "from {warm} to {after} bytes");
}
