//! The plain calls.

use std::io;
use std::time::{Duration, SystemTime};

use mcas::ErrorKind::*;
use mcas::{
    AdoFlags, Client, KeyAttribute, Optional, Pattern, PoolAttribute, PoolOptions, Result, Route,
    RoutePolicy, Transport,
};
use mcas_testing::{Server, pattern};

use crate::{MIB, assert_fails, on_each_transport};

#[test]
fn a_client_says_how_it_is_connected_or_why_not() {
    let mut server = Server::start(&[]);
    for (name, transport) in [("shm", Transport::Shm), ("tcp", Transport::Tcp)] {
        let client = Client::connect(&server.address(name)).unwrap();
        assert_eq!(client.transport().unwrap(), transport);
        client.create_pool("p", 1).unwrap().put("k", "v").unwrap();
    }
    let address = server.address("tcp");
    let client = Client::connect_with_timeout(&address, Duration::MAX).unwrap();
    assert_eq!(client.statistics().unwrap()["op_put_count"], 2);
    assert_eq!(mcas::version().unwrap(), env!("CARGO_PKG_VERSION"));

    assert_fails(
        Client::connect_with_timeout(&address, Duration::ZERO),
        Invalid,
    );
    assert_fails(Client::connect(&format!("{address}\0")), Invalid);
    server.kill();
    let error = io::Error::from(assert_fails(Client::connect(&address), Unreachable));
    assert_eq!(error.kind(), io::ErrorKind::ConnectionRefused);
}

#[test]
fn pools_are_made_described_and_deleted() {
    on_each_transport(|_, other| {
        let (client, name) = (other.client(), b"a\0/\xFF");
        assert_fails(client.open_pool(name), PoolNotFound);
        let new = PoolOptions::new().create_only(true).expected_count(1000);
        let pool = new.create(client, name, 1).unwrap();
        assert_fails(new.create(client, name, 1), PoolExists);
        pool.put("k", "v").unwrap();
        pool.grow(33 * MIB as u64).unwrap();
        pool.configure("AddIndex::VolatileTree").unwrap();
        assert_fails(pool.configure("AddIndex::VolatileTree\0"), Invalid);

        let info = pool.info().unwrap();
        assert_eq!(
            (&info.name[..], info.size, info.count),
            (&name[..], 64 << 20, 1)
        );
        assert_eq!(
            (&*info.backend, &*info.survives, &info.fault),
            ("hstore", "process", &None)
        );
        assert_eq!(client.list_pools().unwrap()[0], info);
        assert_eq!(
            pool.attribute(PoolAttribute::MemorySize).unwrap(),
            info.size
        );

        let reader = PoolOptions::new()
            .read_only(true)
            .open(client, name)
            .unwrap();
        assert_fails(reader.put("k", "w"), ReadOnly);
        reader.close().unwrap();
        let clone = pool.clone();
        drop(pool);
        assert_fails(client.delete_pool(name), PoolInUse);
        drop(clone);
        client.delete_pool(name).unwrap();
    });
}

#[test]
fn closing_ends_the_clones_too() {
    on_each_transport(|_, pool| {
        let (client, second) = (pool.client().clone(), pool.client().create_pool("2", 1));
        pool.clone().close().unwrap();
        assert_fails(pool.count(), Invalid);
        assert_fails(pool.async_get("k").wait(), Invalid);
        assert_eq!(
            pool.get_many(&["a", "b"])
                .into_iter()
                .filter(Result::is_err)
                .count(),
            2
        );
        assert_fails(pool.async_erase_many(&["a"]).wait().remove(0), Invalid);
        pool.close().unwrap();

        client.close().unwrap();
        assert!(second.unwrap().count().is_err());
    });
}

#[test]
fn values_come_back_at_every_size() {
    on_each_transport(|_, pool| {
        for size in [0, 1, 16 << 10, (16 << 10) + 1, 3 * MIB + 1] {
            let (key, value) = (size.to_le_bytes(), pattern(size));
            pool.put(key, &value).unwrap();
            assert!(pool.get(key).unwrap() == value);
            let mut buffer = vec![0; size + 1];
            assert_eq!(pool.get_into(key, &mut buffer).unwrap(), size);
            assert!(buffer[..size] == value);
        }
        assert_eq!(pool.count().unwrap(), 5);
        assert_fails(pool.put(vec![0; 1 << 16], ""), TooLarge);
    });
}

#[test]
fn keys_are_described_renamed_and_erased() {
    on_each_transport(|_, pool| {
        let before = SystemTime::now() - Duration::from_secs(1);
        pool.put("k", "123456789").unwrap();
        let info = pool.stat("k").unwrap();
        assert_eq!((info.len, info.crc32), (9, 0xCBF4_3926));
        assert!((before..=SystemTime::now()).contains(&info.written));
        assert_eq!(pool.key_attribute(KeyAttribute::ValueLen, "k").unwrap(), 9);

        let short = assert_fails(pool.get_into("k", &mut [0; 8]), InsufficientBuffer);
        assert_eq!(short.needed_len(), Some(9));
        let stomp = assert_fails(pool.dont_stomp().put("k", ""), KeyExists);
        assert_eq!((stomp.code(), stomp.needed_len()), (-51, None));
        assert!(!stomp.may_have_been_applied());

        pool.put("other", "").unwrap();
        assert_fails(pool.dont_stomp().rename("k", "other"), KeyExists);
        pool.rename("k", "other").unwrap();
        assert_eq!(pool.get("k").optional().unwrap(), None);
        assert!(pool.exists("other").unwrap());
        pool.erase("other").unwrap();
        assert_fails(pool.erase("other"), KeyNotFound);
        assert_fails(pool.invoke_ado("k", "", 0, AdoFlags::NONE), NotSupported);
    });
}

#[test]
fn direct_calls_take_parts_ranges_and_registered_memory() {
    on_each_transport(|_, pool| {
        pool.put_gather("k", &["ab", "", "cdef"]).unwrap();
        pool.put_direct_offset("k", 1, "XY").unwrap();
        let (mut head, mut tail) = ([0; 2], [0; 8]);
        let length = pool.get_scatter("k", &mut [&mut head[..], &mut tail[..]]);
        assert_eq!((length.unwrap(), &head, &tail), (6, b"aX", b"Ydef\0\0\0\0"));
        pool.get_direct_offset("k", 4, &mut head).unwrap();
        assert_eq!(&head, b"ef");
        assert_fails(pool.get_direct_offset("k", 5, &mut head), OutOfBounds);

        let memory = pool
            .client()
            .register_direct_memory(pattern(MIB), RoutePolicy::Any);
        let mut memory = memory.unwrap();
        assert_eq!(memory.route().unwrap(), Route::Host);
        pool.put_direct("large", &memory).unwrap();
        memory.fill(0);
        let (length, memory) = pool.async_get_direct("large", memory).wait();
        assert_eq!(length.unwrap(), MIB);
        assert!(memory.into_inner() == pattern(MIB));
    });
}

#[test]
fn a_view_outlasts_its_key_and_its_pool() {
    on_each_transport(|_, pool| {
        pool.put("k", pattern(MIB)).unwrap();
        pool.put("empty", "").unwrap();
        // SAFETY: the server outlasts the views, and nobody closes the client.
        let [view, empty, missing] = ["k", "empty", "?"].map(|key| unsafe { pool.view(key) });
        assert_fails(missing, KeyNotFound);
        assert!(empty.unwrap().is_empty());
        pool.put("k", vec![0; MIB]).unwrap();
        drop(pool);
        let view = view.unwrap();
        assert!(*view == pattern(MIB));
        view.close().unwrap();
    });
}

#[test]
fn each_item_of_a_batch_has_its_own_outcome() {
    on_each_transport(|_, pool| {
        assert!(
            pool.put_many(&[("a", "1"), ("b", "22")])
                .iter()
                .all(Result::is_ok)
        );
        let mut stomps = pool
            .dont_stomp()
            .put_many(&[("c", ""), ("b", ""), ("a", "")]);
        assert!(
            !assert_fails(stomps.remove(2), KeyExists)
                .to_string()
                .is_empty()
        );
        assert_fails(stomps.remove(1), KeyExists);
        stomps.remove(0).unwrap();

        let keys = ["b", "missing", "c"];
        for values in [pool.get_many(&keys), pool.async_get_many(&keys).wait()] {
            let [b, missing, c] = values.try_into().unwrap();
            assert_fails(missing, KeyNotFound);
            assert!(c.unwrap().is_empty());
            assert_eq!(b.unwrap(), "22");
        }
        let mut buffers = [("a", [0]), ("b", [0])];
        let [a, b] = pool.get_direct_many(&mut buffers).try_into().unwrap();
        assert_eq!((a.unwrap(), b.unwrap_err().needed_len()), (1, Some(2)));
        assert_eq!(buffers, [("a", *b"1"), ("b", [0])]);

        let lengths = pool.exists_many(&keys).into_iter().map(Result::ok);
        assert_eq!(Vec::from_iter(lengths), [Some(2), None, Some(0)]);
        let erased = Vec::from_iter(pool.erase_many(&keys).iter().map(Result::is_ok));
        assert_eq!(erased, [true, false, true]);
        let long = [&[1][..], &[0; 1 << 16]];
        for mut outcomes in [
            pool.put_many(&long.map(|key| (key, ""))),
            pool.async_erase_many(&long).wait(),
        ] {
            let cause = assert_fails(outcomes.remove(1), TooLarge).to_string();
            assert!(cause.contains("65536"), "{cause}");
        }
        assert!(pool.get_many(&keys[..0]).is_empty());
        assert!(pool.async_get_many(&keys[..0]).wait().is_empty());
    });
}

#[test]
fn a_batch_over_the_limit_is_refused_whole() {
    let server = Server::start(&[]);
    let pool = crate::open(&server, "tcp", Client::DEFAULT_TIMEOUT);
    pool.put("k", "").unwrap();
    let outcomes = pool.erase_many(&vec!["k"; MIB + 1]);
    assert_eq!(outcomes.len(), MIB + 1);
    assert_fails(outcomes[MIB].clone(), TooLarge);
    assert!(pool.exists("k").unwrap());
}

#[test]
fn scans_run_over_many_pages() {
    on_each_transport(|_, pool| {
        let keys = Vec::from_iter((0..2500).map(|i| format!("k{i:04}").into_bytes()));
        let pairs = Vec::from_iter(keys.iter().map(|key| (key, "")));
        assert!(pool.put_many(&pairs).iter().all(Result::is_ok));
        let all = |keys: mcas::Keys| keys.collect::<Result<Vec<_>>>().unwrap();
        assert_eq!(all(pool.keys(&Pattern::any())), keys);
        assert_eq!(all(pool.keys(&Pattern::prefix("k12"))), keys[1200..1300]);
        assert_eq!(
            all(pool.keys_from(&Pattern::regex("k0.*"), "k0998")),
            keys[998..1000]
        );
        let first = pool.scan(&Pattern::prefix("k249"), "", 7).unwrap();
        assert_eq!(first.keys, keys[2490..2497]);
        let last = pool
            .scan(&Pattern::prefix("k249"), first.next.unwrap(), 7)
            .unwrap();
        assert_eq!((&last.keys[..], last.next), (&keys[2497..], None));

        let exact = Pattern::exact("k0007");
        assert_eq!(pool.find(&exact, 0).unwrap(), Some((keys[7].clone(), 7)));
        assert_eq!(pool.find(&exact, 8).unwrap(), None);
        let mut broken = pool.keys(&Pattern::regex("("));
        assert_fails(broken.next().unwrap(), Invalid);
        assert!(broken.next().is_none());
    });
}

#[test]
fn tensors_keep_their_dtype_and_shape() {
    on_each_transport(|_, pool| {
        let elements = [1.5_f32, -0.0, 3.0, 4.0, 5.0, f32::INFINITY];
        pool.put_tensor("t", &[2, 3], &elements).unwrap();
        let tensor = pool.get_tensor::<f32>("t").unwrap();
        assert_eq!(
            (&tensor.shape[..], &tensor.elements[..]),
            (&[2, 3][..], &elements[..])
        );
        assert_fails(pool.get_tensor::<i32>("t"), TensorMismatch);
        assert_fails(
            pool.get_tensor_into("t", &[3, 2], &mut [0_f32; 6]),
            TensorMismatch,
        );
        assert_fails(pool.get_tensor_into("t", &[2, 3], &mut [0_f32; 5]), Invalid);
        assert_fails(pool.put_tensor::<u8>("t", &[usize::MAX, 0], &[]), Invalid);

        pool.async_put_tensor("scalar", &[], [7_i64])
            .wait()
            .0
            .unwrap();
        let (outcome, scalar) = pool.async_get_tensor_into("scalar", &[], [0_i64]).wait();
        assert_eq!(outcome.map(|()| scalar).unwrap(), [7]);

        pool.put_tensor_direct("half", "bfloat16", &[1], &[0x80, 0x3F])
            .unwrap();
        let info = pool.stat_tensor("half").unwrap();
        assert_eq!(
            (&*info.dtype, &info.shape[..], info.len),
            ("bfloat16", &[1][..], 2)
        );
        let mut bits = [0; 2];
        pool.get_tensor_direct("half", "bfloat16", &[1], &mut bits)
            .unwrap();
        let (outcome, bits) = pool
            .async_get_tensor_direct("half", "\0", &[1], bits)
            .wait();
        assert_fails(outcome, Invalid);
        assert_eq!(bits, [0x80, 0x3F]);
    });
}
