//! A plugin for the tests. The request names a scenario, whose failed assertion fails the call.

#![forbid(unsafe_code)]

use std::ops::ControlFlow::{Break, Continue};
use std::time::{Duration, SystemTime};

use mcas_ado::{Error, ErrorKind, Launch, MemoryId, OpenFlags, Plugin, Result, Work};

struct EveryCallback {
    launch: Launch,
    calls: u32,
    signals: Vec<String>,
}

impl Plugin for EveryCallback {
    fn launch(launch: &Launch) -> Result<Self> {
        match &launch.pool.name[..] {
            b"refuses" => Err(Error::other("not this pool")),
            b"panics" => panic!("never this pool"),
            _ => Ok(Self {
                launch: launch.clone(),
                calls: 0,
                signals: Vec::new(),
            }),
        }
    }

    fn do_work(&mut self, work: &mut Work) -> Result<()> {
        if let Some(signal) = work.signal() {
            let value = work.value().and_then(|value| work.read(value));
            let (key, value) = (work.key().escape_ascii(), value.unwrap_or(b"-"));
            self.signals
                .push(format!("{signal:?} {key} {}", value.len()));
            return Ok(());
        }
        self.calls += 1;
        match std::str::from_utf8(work.request())? {
            "launch" => self.describe_launch(work),
            "calls" => work.respond(self.calls.to_string()),
            "signals" => work.respond(self.signals.join(", ")),
            "describe" => describe(work),
            "bytes" => bytes(work),
            "keys" => keys(work),
            "lock" => work.open("locked", OpenFlags::KEEP_LOCKED).map(drop),
            "unlock" => work.unlock("locked"),
            "attach" => attach(work),
            "detach" => detach(work),
            "search" => search(work),
            "tensor" => tensor(work),
            "push" => push(work),
            "pop" => pop(work),
            "erase" => {
                work.erase_target();
                Ok(())
            }
            "refuse" => Err(Error::new(ErrorKind::OutOfBounds, "a NUL \0 is text")),
            "commit and panic" => commit_and_panic(work),
            "panic in a visitor" => work.iterate(.., |_| panic!("no visitors")),
            other => work.respond(other.parse::<u8>()?.to_string()),
        }
    }

    fn pool_deleted(&mut self) {
        eprintln!("deleted: {}", self.launch.pool.name.escape_ascii());
    }

    fn shutdown(self) {
        eprintln!("shut down: {}", self.launch.pool.name.escape_ascii());
    }
}

impl EveryCallback {
    fn describe_launch(&self, work: &Work) -> Result<()> {
        let (
            Launch {
                pool,
                params,
                layer,
                ..
            },
            now,
        ) = (&self.launch, work.pool_info()?);
        assert_eq!((&pool.name, pool.size), (&now.name, now.size));
        let (name, size) = (pool.name.escape_ascii(), pool.size >> 20);
        let (backend, kind) = (&pool.backend, (now.evict, now.partitions, now.replicas));
        work.respond(format!(
            "{name} {size} {backend} {kind:?} {params:?} {layer}"
        ))
    }
}

#[track_caller]
fn assert_fails<T>(outcome: Result<T>, kind: ErrorKind) {
    assert_eq!(outcome.err().map(|error| error.kind()), Some(kind));
}

fn describe(work: &Work) -> Result<()> {
    work.respond(work.key())?;
    work.respond(if work.is_new_root() { "new" } else { "old" })?;
    work.respond(
        work.value()
            .and_then(|value| work.read(value))
            .unwrap_or(b"none"),
    )
}

/// Turns "abcdef" into "aXcdaX\0\0".
fn bytes(work: &mut Work) -> Result<()> {
    let value = work.value()?;
    assert_eq!(work.read_range(value, 1..=2)?, b"bc");
    assert_eq!(work.read_range(value, 6..)?, b"");
    let len = work.len(value)?;
    for outside in [0..len + 1, len..1, 0..usize::MAX] {
        assert_fails(work.read_range(value, outside), ErrorKind::OutOfBounds);
    }
    assert_fails(
        work.edit_range(value, ..=usize::MAX),
        ErrorKind::OutOfBounds,
    );
    work.edit_range(value, 1..2)?[0] = b'X';

    let same = work.open(work.key(), OpenFlags::NONE)?;
    assert_fails(
        work.edit_and_read((value, 2..), (same, ..3)),
        ErrorKind::Invalid,
    );
    let (to, from) = work.edit_and_read((value, 4..), (same, ..2))?;
    to.copy_from_slice(from);
    work.resize(same, 8)?;
    assert_eq!(work.len(value)?, 8);
    Ok(())
}

/// Moves "source" to "copy".
fn keys(work: &mut Work) -> Result<()> {
    assert_fails(
        work.open("missing", OpenFlags::NONE),
        ErrorKind::KeyNotFound,
    );
    assert_fails(
        work.create("source", 1, OpenFlags::CREATE_ONLY),
        ErrorKind::KeyExists,
    );
    let source = work.open("source", OpenFlags::READ_ONLY)?;
    assert_fails(work.edit(source), ErrorKind::ReadOnly);
    let copy = work.create("copy", work.len(source)?, OpenFlags::CREATE_ONLY)?;
    let (to, from) = work.edit_and_read((copy, ..), (source, ..))?;
    to.copy_from_slice(from);
    work.unlock("copy")?;
    work.erase("source")?;
    assert_fails(work.read(copy), ErrorKind::Invalid);
    assert_fails(work.read(source), ErrorKind::Invalid);
    Ok(())
}

/// Keeps the detached value and some new memory, and their names in the key's value.
fn attach(work: &mut Work) -> Result<()> {
    let (root, own) = (work.value()?, work.allocate(3)?);
    assert_fails(work.memory_id(root), ErrorKind::Invalid);
    work.edit(own)?.copy_from_slice(b"own");
    let detached = work.detached().ok_or(Error::other("nothing is detached"))?;
    let ids = [work.memory_id(detached)?, work.memory_id(own)?];
    work.edit(root)?
        .copy_from_slice(ids.map(|id| id.0.to_le_bytes()).as_flattened());
    Ok(())
}

fn detach(work: &mut Work) -> Result<()> {
    for start in [0, 8] {
        let id = MemoryId(word(work.read_range(work.value()?, start..start + 8)?)?);
        let memory = work.open_memory(id, OpenFlags::NONE)?;
        work.respond(work.read(memory)?)?;
        work.free(id)?;
    }
    Ok(())
}

/// Expects "a", "b" and "c", written in that order.
fn search(work: &Work) -> Result<()> {
    let mut all = work.references(..)?;
    all.sort_by_key(|reference| reference.key);
    work.respond(Vec::from_iter(all.iter().map(|r| r.value)).concat())?;

    let (middle, epoch) = (all[1].written, SystemTime::UNIX_EPOCH);
    assert!(middle.elapsed().unwrap_or_default() < Duration::from_secs(3600));
    assert_eq!(work.references(middle..)?.len(), 2);
    assert_eq!(work.references(epoch..middle)?.len(), 1);
    assert_eq!(work.references(..=epoch)?.len(), 0);
    work.iterate(middle..=middle, |only| work.respond(only.key).map(Continue))?;

    let mut steps = 0;
    work.iterate(.., |_| {
        steps += 1;
        Ok(if steps == 2 { Break(()) } else { Continue(()) })
    })?;
    assert_eq!(steps, 2);
    let failing = work.iterate(.., |_| Err(Error::new(ErrorKind::TooLarge, "enough")));
    assert_fails(failing, ErrorKind::TooLarge);

    assert_eq!(work.find("regex:[ac]", 1)?, Some((b"c".into(), 2)));
    assert_eq!(work.find("prefix:d", 0)?, None);
    assert_fails(work.find("nonsense", 0), ErrorKind::Invalid);
    Ok(())
}

fn tensor(work: &Work) -> Result<()> {
    let info = work.stat_tensor(work.value()?)?;
    work.respond(format!("{} {:?}", info.dtype, info.shape))?;
    work.respond(work.read_range(work.value()?, info.elements)?)
}

fn word(bytes: &[u8]) -> Result<u64> {
    Ok(u64::from_le_bytes(bytes.try_into()?))
}

/// The heap is a stack: the root and each node hold the next node, and a node then its depth.
fn push(work: &mut Work) -> Result<()> {
    let mut heap = work.heap(work.value()?)?;
    let root = heap.root()?.map_or_else(|| heap.allocate_root(8), Ok)?;
    assert_eq!(heap.ensure_root(8)?, root);
    assert!(heap.ensure_root(64).is_err());
    let top = word(heap.read(root, 8)?)?;
    let depth = if top == 0 {
        0
    } else {
        word(heap.read(top + 8, 8)?)?
    };
    let node = heap.allocate(16)?;
    heap.edit(node, 16)?
        .copy_from_slice([top, depth + 1].map(u64::to_le_bytes).as_flattened());
    heap.edit(root, 8)?.copy_from_slice(&node.to_le_bytes());
    heap.commit()?;

    heap.edit(root, 8)?.fill(0xFF);
    heap.rollback()?;
    assert_eq!(word(heap.read(root, 8)?)?, node);
    heap.edit(root, 8)?.fill(0xFF); // Dropping the heap undoes this.
    Ok(())
}

fn pop(work: &mut Work) -> Result<()> {
    let mut heap = work.heap(work.value()?)?;
    let root = heap.root()?.ok_or(Error::other("the heap has no root"))?;
    let top = word(heap.read(root, 8)?)?;
    let next = word(heap.read(top, 8)?)?;
    heap.respond(word(heap.read(top + 8, 8)?)?.to_string())?;
    heap.edit(root, 8)?.copy_from_slice(&next.to_le_bytes());
    heap.free(top)?;
    assert_fails(heap.free(top), ErrorKind::Invalid);
    heap.commit()
}

fn commit_and_panic(work: &mut Work) -> Result<()> {
    let value = work.value()?;
    work.edit(value)?[0] = b'1';
    work.commit()?;
    work.edit(value)?[1] = b'2';
    panic!("after {} edits", 2)
}

mcas_ado::export!(EveryCallback);
