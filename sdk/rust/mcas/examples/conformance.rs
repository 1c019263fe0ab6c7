//! Carries out the instructions that internal/conformance/README.md describes.

use std::io::{self, BufWriter, Write};
use std::str::{FromStr, Split};
use std::time::{Duration, SystemTime};
use std::{array, env, fmt};

use mcas::{AdoFlags, Bytes, Client, Invocation, Pattern, Pool, PoolOptions, Response, Result};

/// The number and the checksum that a success prints.
type Found = (u64, u32);
const NOTHING: Found = (0, 0);

struct Words<'a>(Split<'a, char>);

impl<'a> Words<'a> {
    fn word(&mut self) -> &'a str {
        self.0.next().expect("the instruction ends too soon")
    }

    fn number<T: FromStr<Err: fmt::Debug>>(&mut self) -> T {
        self.word().parse().unwrap()
    }

    fn bytes(&mut self) -> Vec<u8> {
        let word = self.word();
        let byte = |at| u8::from_str_radix(&word[at..at + 2], 16).unwrap();
        (1..word.len()).step_by(2).map(byte).collect()
    }

    fn data(&mut self) -> Vec<u8> {
        let (seed, length) = (self.number::<u64>(), self.number::<u64>());
        let byte = |i| ((i as u32).wrapping_mul(2_654_435_761) >> 24) as u8;
        (seed..seed + length).map(byte).collect()
    }

    fn buffer(&mut self) -> Vec<u8> {
        vec![0; self.number()]
    }

    fn list<T>(&mut self, item: impl Fn(&mut Self) -> T) -> Vec<T> {
        (0..self.number()).map(|_| item(self)).collect()
    }

    fn split(&mut self, mut whole: Vec<u8>) -> Vec<Vec<u8>> {
        let rest = whole.split_off(self.number());
        vec![whole, rest]
    }

    fn writer(&mut self, pool: &Pool) -> Pool {
        let flags: u64 = self.number();
        let pool = match flags >> 16 {
            0 => pool.clone(),
            ms => pool.with_ttl(Duration::from_millis(ms)).unwrap(),
        };
        if flags & 8 == 0 {
            pool
        } else {
            pool.dont_stomp()
        }
    }

    fn pool_options(&mut self) -> PoolOptions {
        let flags: u32 = self.number();
        PoolOptions::new()
            .read_only(flags & 1 != 0)
            .create_only(flags & 4 != 0)
            .evict(flags & 32 != 0)
            .verify(flags & 64 != 0)
    }

    fn ado_flags(&mut self) -> AdoFlags {
        AdoFlags::from_bits(self.number())
    }
}

fn crc32(bytes: &[u8]) -> u32 {
    static TABLE: std::sync::LazyLock<[u32; 256]> = std::sync::LazyLock::new(|| {
        let shift = |crc: u32, _| (crc >> 1) ^ (0xEDB8_8320 * (crc & 1));
        array::from_fn(|byte| (0..8).fold(byte as u32, shift))
    });
    let (table, mut crc) = (&*TABLE, !0_u32);
    for &byte in bytes {
        crc = table[(crc as u8 ^ byte) as usize] ^ (crc >> 8);
    }
    !crc
}

fn nothing(outcome: Result<()>) -> Result<Found> {
    outcome.map(|()| NOTHING)
}

fn value(bytes: &[u8]) -> Found {
    (bytes.len() as u64, crc32(bytes))
}

fn copy(outcome: Result<Bytes>) -> Result<Found> {
    outcome.map(|bytes| value(&bytes))
}

fn lines(names: &[Vec<u8>]) -> Found {
    let text = names.iter().flat_map(|name| name.iter().chain(b"\n"));
    (names.len() as u64, crc32(&Vec::from_iter(text.copied())))
}

fn responses(outcome: Result<Vec<Response>>) -> Result<Found> {
    let parts = Vec::from_iter(outcome?.into_iter().map(|response| response.data));
    Ok((parts.len() as u64, crc32(&parts.concat())))
}

/// Makes the plain call, or else the asynchronous one.
macro_rules! either {
    ($is_async:expr, $plain:expr, $started:expr) => {
        if $is_async { $started.wait() } else { $plain }
    };
}

fn on_client(
    client: &Client,
    open: &mut Option<Pool>,
    name: &str,
    words: &mut Words,
) -> Result<Found> {
    match name {
        "create" => {
            let (name, size) = (words.bytes(), words.number());
            let options = words.pool_options().min_replicas(words.number());
            *open = Some(options.create(client, name, size)?);
        }
        "open" => {
            let name = words.bytes();
            *open = Some(words.pool_options().open(client, name)?);
        }
        "close" => open.take().expect("no pool is open").close()?,
        "delete" => client.delete_pool(words.bytes())?,
        _ => {
            return Ok(lines(&Vec::from_iter(
                client.list_pools()?.into_iter().map(|p| p.name),
            )));
        }
    }
    Ok(NOTHING)
}

fn inquire(pool: &Pool, name: &str, words: &mut Words) -> Result<Found> {
    Ok(match name {
        "grow" => nothing(pool.grow(words.number()))?,
        "size" => (pool.info()?.size, 0),
        "count" => (pool.count()?, 0),
        "exists" => (pool.exists(words.bytes())?.into(), 0),
        "stat" => pool
            .stat(words.bytes())
            .map(|info| (info.len as u64, info.crc32))?,
        "evicts" => (pool.info()?.evict.into(), 0),
        "retention" => {
            let (info, now) = (pool.stat(words.bytes())?, SystemTime::now());
            let left = info.expires.unwrap_or(now).duration_since(now).unwrap();
            (
                (left.as_secs() + 1800) / 3600 * 2 + u64::from(info.pinned),
                0,
            )
        }
        "view" => {
            // SAFETY: the server and the client outlast the view.
            let view = unsafe { pool.view(words.bytes()) }?;
            let found = value(&view);
            view.close().map(|()| found)?
        }
        "scan" => {
            let keys = pool.keys(&Pattern::expression(words.bytes()));
            lines(&keys.collect::<Result<Vec<_>>>()?)
        }
        "stat_tensor" => {
            let info = pool.stat_tensor(words.bytes())?;
            let start = format!("{} {}", info.dtype, info.shape.len());
            let text = info
                .shape
                .iter()
                .fold(start, |text, extent| format!("{text} {extent}"));
            (info.shape.len() as u64, crc32(text.as_bytes()))
        }
        _ => panic!("unknown instruction {name}"),
    })
}

fn write(pool: &Pool, name: &str, is_async: bool, words: &mut Words) -> Result<()> {
    let key = words.bytes();
    match name {
        "put" => {
            let (data, pool) = (words.data(), words.writer(pool));
            either!(is_async, pool.put(key, data), pool.async_put(key, data))
        }
        "put_direct" => {
            let (data, pool) = (words.data(), words.writer(pool));
            either!(
                is_async,
                (pool.put_direct(key, &data), data),
                pool.async_put_direct(key, data)
            )
            .0
        }
        "put_gather" => {
            let data = words.data();
            let (parts, pool) = (words.split(data), words.writer(pool));
            either!(
                is_async,
                (pool.put_gather(key, &parts), parts),
                pool.async_put_gather(key, parts)
            )
            .0
        }
        "put_range" => {
            let (at, data) = (words.number(), words.data());
            either!(
                is_async,
                (pool.put_direct_offset(key, at, &data), data),
                pool.async_put_direct_offset(key, at, data)
            )
            .0
        }
        "put_tensor" => {
            let (data, dtype, shape) = (words.data(), words.word(), words.list(Words::number));
            let pool = words.writer(pool);
            either!(
                is_async,
                (pool.put_tensor_direct(key, dtype, &shape, &data), data),
                pool.async_put_tensor_direct(key, dtype, &shape, data)
            )
            .0
        }
        "rename" => {
            let (to, pool) = (words.bytes(), words.writer(pool));
            either!(is_async, pool.rename(key, to), pool.async_rename(key, to))
        }
        "set_ttl" => {
            let ttl = Some(Duration::from_millis(words.number())).filter(|ttl| !ttl.is_zero());
            either!(
                is_async,
                pool.set_ttl(key, ttl),
                pool.async_set_ttl(key, ttl)
            )
        }
        "pin" => either!(is_async, pool.pin(key), pool.async_pin(key)),
        "unpin" => either!(is_async, pool.unpin(key), pool.async_unpin(key)),
        "erase" => either!(is_async, pool.erase(key), pool.async_erase(key)),
        _ => panic!("unknown instruction {name}"),
    }
}

fn read(pool: &Pool, name: &str, is_async: bool, words: &mut Words) -> Result<Found> {
    let key = words.bytes();
    match name {
        "get" => copy(either!(is_async, pool.get(key), pool.async_get(key))),
        "get_direct" => {
            let mut room = words.buffer();
            let (length, room) = either!(
                is_async,
                (pool.get_direct(key, &mut room), room),
                pool.async_get_direct(key, room)
            );
            Ok(value(&room[..length?]))
        }
        "get_scatter" => {
            let room = words.buffer();
            let mut parts = words.split(room);
            let (length, parts) = either!(
                is_async,
                (pool.get_scatter(key, &mut parts), parts),
                pool.async_get_scatter(key, parts)
            );
            Ok(value(&parts.concat()[..length?]))
        }
        "get_range" => {
            let (at, mut room) = (words.number(), words.buffer());
            let (outcome, room) = either!(
                is_async,
                (pool.get_direct_offset(key, at, &mut room), room),
                pool.async_get_direct_offset(key, at, room)
            );
            outcome.map(|()| value(&room))
        }
        "get_tensor" => {
            let (mut room, dtype, shape) =
                (words.buffer(), words.word(), words.list(Words::number));
            let (outcome, room) = either!(
                is_async,
                (pool.get_tensor_direct(key, dtype, &shape, &mut room), room),
                pool.async_get_tensor_direct(key, dtype, &shape, room)
            );
            outcome.map(|()| value(&room))
        }
        _ => panic!("unknown instruction {name}"),
    }
}

fn invoke(pool: &Pool, puts: bool, is_async: bool, words: &mut Words) -> Result<Found> {
    let (key, request, data) = (words.bytes(), words.data(), puts.then(|| words.data()));
    let (size, flags) = (words.number(), words.ado_flags());
    responses(match data {
        Some(data) => either!(
            is_async,
            pool.invoke_put_ado(key, request, data, size, flags),
            pool.async_invoke_put_ado(key, request, data, size, flags)
        ),
        None => either!(
            is_async,
            pool.invoke_ado(key, request, size, flags),
            pool.async_invoke_ado(key, request, size, flags)
        ),
    })
}

fn batch(pool: &Pool, name: &str, is_async: bool, words: &mut Words) -> Vec<Result<Found>> {
    match name {
        "put_many" => {
            let (pool, pairs) = (words.writer(pool), words.list(|w| (w.bytes(), w.data())));
            let (outcomes, _) = either!(
                is_async,
                (pool.put_many(&pairs), pairs),
                pool.async_put_many(pairs)
            );
            outcomes.into_iter().map(nothing).collect()
        }
        "get_many" => {
            let keys = words.list(Words::bytes);
            let outcomes = either!(is_async, pool.get_many(&keys), pool.async_get_many(&keys));
            outcomes.into_iter().map(copy).collect()
        }
        "exists_many" => {
            let keys = words.list(Words::bytes);
            let outcomes = either!(
                is_async,
                pool.exists_many(&keys),
                pool.async_exists_many(&keys)
            );
            let exists = |outcome| Ok((mcas::Optional::optional(outcome)?.is_some().into(), 0));
            outcomes.into_iter().map(exists).collect()
        }
        "erase_many" => {
            let keys = words.list(Words::bytes);
            let outcomes = either!(
                is_async,
                pool.erase_many(&keys),
                pool.async_erase_many(&keys)
            );
            outcomes.into_iter().map(nothing).collect()
        }
        "get_direct_many" => {
            let mut pairs = words.list(|w| (w.bytes(), w.buffer()));
            let (lengths, pairs) = either!(
                is_async,
                (pool.get_direct_many(&mut pairs), pairs),
                pool.async_get_direct_many(pairs)
            );
            let each = lengths.into_iter().zip(pairs);
            each.map(|(length, (_, room))| Ok(value(&room[..length?])))
                .collect()
        }
        "invoke_many" => {
            let (flags, calls) = (
                words.ado_flags(),
                words.list(|w| (w.bytes(), w.data(), w.number())),
            );
            let calls = Vec::from_iter(calls.iter().map(|(key, request, size)| Invocation {
                key,
                request,
                value_size: *size,
            }));
            let outcomes = either!(
                is_async,
                pool.invoke_ado_many(&calls, flags),
                pool.async_invoke_ado_many(&calls, flags)
            );
            outcomes.into_iter().map(responses).collect()
        }
        _ => panic!("unknown instruction {name}"),
    }
}

fn show(outcome: Result<Found>) -> String {
    match outcome {
        Ok((number, crc)) => format!("0 {number} {crc}"),
        Err(error) => format!("{} {} 0", error.code(), error.needed_len().unwrap_or(0)),
    }
}

fn carry_out(client: &Client, open: &mut Option<Pool>, line: &str) -> String {
    let rest = line.strip_prefix("async ");
    let (is_async, words) = (rest.is_some(), &mut Words(rest.unwrap_or(line).split(' ')));
    let name = words.word();
    if matches!(name, "create" | "open" | "close" | "delete" | "pools") {
        return show(on_client(client, open, name, words));
    }
    let pool = open.as_ref().expect("no pool is open");
    show(match name {
        _ if name.ends_with("_many") => {
            return Vec::from_iter(batch(pool, name, is_async, words).into_iter().map(show))
                .join(" ");
        }
        "find" => match pool
            .find(&Pattern::expression(words.bytes()), words.number())
            .transpose()
        {
            Some(found) => found.map(|(key, position)| (position, crc32(&key))),
            None => return format!("{} 0 0", mcas_sys::MCAS_E_KEY_NOT_FOUND),
        },
        "invoke" | "invoke_put" => invoke(pool, name == "invoke_put", is_async, words),
        "count_leading" => {
            let keys = words.list(Words::bytes);
            let leading = either!(
                is_async,
                pool.count_leading(&keys),
                pool.async_count_leading(&keys)
            );
            leading.map(|leading| (leading as u64, 0))
        }
        "erase" | "rename" | "set_ttl" | "pin" | "unpin" => {
            nothing(write(pool, name, is_async, words))
        }
        _ if name.starts_with("put") => nothing(write(pool, name, is_async, words)),
        _ if name.starts_with("get") => read(pool, name, is_async, words),
        _ => inquire(pool, name, words),
    })
}

fn main() -> io::Result<()> {
    let address = env::args().nth(1).expect("usage: conformance ADDRESS");
    let (client, mut open) = (Client::connect(&address)?, None);
    let mut output = BufWriter::new(io::stdout().lock());
    for line in io::stdin().lines() {
        writeln!(output, "{}", carry_out(&client, &mut open, &line?))?;
    }
    output.flush()
}
