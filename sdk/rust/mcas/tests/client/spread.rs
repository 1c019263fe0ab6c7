//! A pool over several shards.

use mcas::{Client, ErrorKind, Pattern, PoolOptions, Result};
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
    assert_eq!(
        same.keys(&Pattern::any()).collect::<Result<Vec<_>>>()?,
        keys
    );
    assert_eq!(same.count_leading(&keys)?, keys.len());
    for (key, value) in keys.iter().zip(same.async_get_many(&keys).wait()) {
        assert_eq!(value?, *key);
    }

    let half = Client::connect(&first)?.open_pool("spread")?;
    assert_fails(half.count(), ErrorKind::Unreachable);
    let replicated = PoolOptions::new().replicas(2);
    assert_fails(replicated.create(&client, "spread", 1), ErrorKind::Invalid);
    assert_fails(replicated.open(&client, "spread"), ErrorKind::Invalid);
    assert_fails(
        PoolOptions::new().min_replicas(1).open(&client, "spread"),
        ErrorKind::Invalid,
    );
    assert_fails(client.cluster_info(), ErrorKind::NotSupported);
    assert_eq!(same.name(), b"spread");
    Ok(())
}

#[test]
fn a_cluster_is_described() -> Result<()> {
    let server = Server::with_config(
        r#"{"cluster": {"name": "a", "group": "store", "addr": "127.0.0.1", "port": 0},
            "shards": [{"addr": "127.0.0.1", "port": 0, "default_backend": "mapstore"}]}"#,
    );
    let address = server.address("tcp");
    let info = Client::connect(&address)?.cluster_info()?;
    assert_eq!((&*info.group, info.nodes.len()), ("store", 1));
    let node = &info.nodes[0];
    assert_eq!((&*node.name, &*node.state), ("a", "alive"));
    assert_eq!(node.shards, [address.trim_start_matches("tcp://")]);
    assert!(info.partitions.is_empty());
    Ok(())
}
