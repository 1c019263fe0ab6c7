//! The client against real servers. These are one program, to link only once.

mod cache;
mod calls;
mod damage;
mod device;
mod futures;
mod outages;
mod spread;

use std::fmt::Debug;
use std::time::Duration;

use mcas::{Client, Error, ErrorKind, Pool, Result};
use mcas_testing::{Server, TRANSPORTS};

const MIB: usize = 1 << 20;

fn open(server: &Server, transport: &str, timeout: Duration) -> Pool {
    let client = Client::connect_with_timeout(&server.address(transport), timeout).unwrap();
    client.create_pool(transport, 64 * MIB as u64).unwrap()
}

/// Runs a test on an empty pool over each transport.
fn on_each_transport(test: impl Fn(&mut Server, Pool)) {
    let mut server = Server::start(&[]);
    for transport in TRANSPORTS {
        println!("over {transport}");
        let pool = open(&server, transport, Client::DEFAULT_TIMEOUT);
        test(&mut server, pool);
    }
}

#[track_caller]
fn assert_fails<T: Debug>(outcome: Result<T>, kind: ErrorKind) -> Error {
    let error = outcome.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    error
}

#[test]
fn everything_can_be_shared_between_threads() {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Client, Pool, Error, mcas::Bytes, mcas::View, mcas::Keys)>();
    shareable::<(mcas::Registered<Vec<u8>>, mcas::DeviceMemory<'static>)>();
    shareable::<(mcas::Operation<Result<()>>, mcas::CompletionQueue)>();

    on_each_transport(|_, pool| {
        std::thread::scope(|scope| {
            for thread in 0..4_u8 {
                let pool = &pool;
                scope.spawn(move || {
                    for round in 0..100 {
                        pool.put([thread], [thread, round]).unwrap();
                        assert_eq!(pool.get([thread]).unwrap(), [thread, round]);
                        let setting = format!("setting {thread}");
                        let refusal = pool.configure(&setting).unwrap_err();
                        assert!(refusal.to_string().contains(&setting), "{refusal}");
                    }
                });
            }
        });
    });
}

#[test]
fn the_benchmark_prints_a_time() {
    let server = Server::start(&[]);
    let program = mcas_testing::build(
        &["-p", "mcas", "--example", "small_get"],
        "examples/small_get",
    );
    let arguments = [&server.address("shm"), "bench", "100", "0.01"];
    let output = mcas_testing::run(std::process::Command::new(program).args(arguments));
    assert!(output.trim().parse::<f64>().unwrap() > 0.0);
}
