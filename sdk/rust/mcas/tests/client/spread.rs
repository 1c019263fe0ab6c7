//! A pool over several shards.

use mcas::{Client, ErrorKind, PoolOptions, Result};
use mcas_testing::Server;

use crate::assert_fails;

#[test]
fn a_spread_pool_opens_with_its_addresses_in_any_order() -> Result<()> {
    let servers = [Server::start(&[]), Server::start(&[])];
    let (first, second) = (servers[0].address("shm"), servers[1].address("tcp"));
    let client = Client::connect(&format!("{first},{second}"))?;
    let pool = PoolOptions::new()
        .partitions(4)
        .create(&client, "spread", 1)?;
    let keys = Vec::from_iter((0..64_u8).map(|key| vec![key]));
    for key in &keys {
        pool.put(key, key)?;
    }

    let same = Client::connect(&format!("{second},{first}"))?.open_pool("spread")?;
    let info = same.info()?;
    assert_eq!((info.partitions, info.replicas, info.count), (4, 0, 64));
    assert_eq!(same.keys().collect::<Result<Vec<_>>>()?, keys);
    assert_eq!(same.count_leading(&keys)?, keys.len());
    for (key, value) in keys.iter().zip(same.async_get_many(&keys).wait()) {
        assert_eq!(value?, *key);
    }

    let half = Client::connect(&first)?.open_pool("spread")?;
    assert_fails(half.count(), ErrorKind::Unreachable);
    let replicated = PoolOptions::new().replicas(2);
    assert_fails(replicated.create(&client, "spread", 1), ErrorKind::Invalid);
    Ok(())
}
