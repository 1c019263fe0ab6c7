//! Reads that are verified every time, and what a pool says of its damage.

use std::fs;
use std::os::unix::fs::FileExt;

use mcas::{Client, ErrorKind, PoolOptions, Result};
use mcas_testing::Server;

use crate::assert_fails;

/// Damages the value that starts with `start`, in the server's only pool.
fn flip_bit(server: &Server, start: &[u8]) {
    let path = fs::read_dir(server.data())
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .find(|path| path.extension().is_some_and(|ending| ending == "pool"))
        .unwrap();
    let content = fs::read(&path).unwrap();
    let offset = content
        .windows(start.len())
        .position(|at| at == start)
        .unwrap();
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[start[0] ^ 1], offset as u64).unwrap();
}

#[test]
fn a_later_read_finds_damage() -> Result<()> {
    let server = Server::start(&[]);
    let client = Client::connect(&server.address("tcp"))?;
    let pool = PoolOptions::new().verify(true).create(&client, "pool", 1)?;
    let value = vec![b'v'; 100_000];
    pool.put("k", &value)?;
    pool.get("k")?;
    assert_eq!(pool.info()?.degraded, None);

    flip_bit(&server, &value[..64]);
    assert_fails(pool.get("k"), ErrorKind::Corrupt);
    let info = pool.info()?;
    assert_eq!((info.min_replicas, info.damaged), (0, 1));
    assert!(info.degraded.is_some_and(|why| why.contains("damaged")));
    Ok(())
}
