//! Usage: small_get ADDRESS POOL KEYS SECONDS
//!
//! Puts KEYS keys of 8 bytes with values of 16, gets random ones one at a time for SECONDS, checks
//! each, and prints the nanoseconds per call.

use std::error::Error;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

/// Reading the clock costs a good part of a call.
const CALLS_PER_LOOK: u32 = 256;

fn value_of(key: u64) -> [u8; 16] {
    (u128::from(!key) << 64 | u128::from(key)).to_le_bytes()
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [address, pool, keys, seconds] = &arguments[..] else {
        return Err("usage: small_get ADDRESS POOL KEYS SECONDS".into());
    };
    let keys = keys.parse::<NonZeroU64>()?.get();
    let duration = Duration::try_from_secs_f64(seconds.parse()?)?;

    let pool = mcas::Client::connect(address)?.create_pool(pool, keys.saturating_mul(256))?;
    for key in 0..keys {
        pool.put(key.to_le_bytes(), value_of(key))?;
    }

    let (mut random, mut value, mut calls) = (1_u64, [0; 16], 0_u64);
    let start = Instant::now();
    while calls == 0 || start.elapsed() < duration {
        for _ in 0..CALLS_PER_LOOK {
            random ^= random << 13;
            random ^= random >> 7;
            random ^= random << 17;
            let key = random % keys;
            if pool.get_into(key.to_le_bytes(), &mut value)? != 16 || value != value_of(key) {
                return Err(format!("key {key} has the wrong value").into());
            }
        }
        calls += u64::from(CALLS_PER_LOOK);
    }
    println!("{:.1}", start.elapsed().as_nanos() as f64 / calls as f64);
    Ok(())
}
