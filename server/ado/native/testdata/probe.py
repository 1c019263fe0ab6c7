"""Runs the script in its request. script_test.go describes the language."""

import mcas

FLAGS = {1: "read_only", 4: "create_only", 8: "keep_locked"}


def _flags(number):
    return {name: True for bit, name in FLAGS.items() if number & bit}


def _describe(pool):
    return f"{pool.name} {pool.size} {pool.backend} {pool.medium} {pool.survives}"


class _Run:
    def __init__(self, probe, work):
        self.probe, self.work, self.value = probe, work, work.value

    def step(self, op, word, a, b):
        work, value = self.work, self.value
        period = {"from_ns": a or None, "to_ns": b or None}
        if op.startswith("heap-"):
            return self.heap_step(op.removeprefix("heap-"), word, a, b)
        result = {
            "launched": lambda: self.probe.launched,
            "event": lambda: self.probe.event,
            "facts": self.facts,
            "detached": lambda: work.detached,
            "erase-target": work.erase_target,
            "fail": lambda: self.fail(word),
            "commit": work.commit,
            "info": self.info,
            "create": lambda: work.create(word, a, **_flags(b)),
            "open": lambda: work.open(word, **_flags(a)),
            "erase": lambda: work.erase(word),
            "unlock": lambda: work.unlock(word),
            "allocate": lambda: work.allocate(a),
            "open-memory": lambda: work.open_memory(a, **_flags(b)),
            "free": lambda: work.free(a),
            "iterate": lambda: work.iterate(self.visit, **period),
            "first": lambda: work.iterate(lambda r: self.visit(r) and False, **period),
            "references": lambda: all(map(self.visit, work.references(**period))) and None,
            "find": lambda: self.find(word, a),
            "id": lambda: str(value.id),
            "length": lambda: str(len(value)),
            "all": lambda: value.read(),
            "read": lambda: value.read(a, b),
            "write": lambda: self.fill(value.edit(a, len(word)), word),
            "replace": lambda: self.fill(value.edit(), word),
            "resize": lambda: value.resize(a),
            "heap": lambda: setattr(self, "heap", value.heap()),
        }[op]()
        if isinstance(result, mcas.ado.Value):
            self.value, result = result, None
        return result

    def heap_step(self, op, word, a, b):
        heap = self.heap
        return {
            "root": lambda: str(heap.root),
            "allocate-root": lambda: str(heap.allocate_root(a)),
            "ensure-root": lambda: str(heap.ensure_root(a)),
            "allocate": lambda: str(heap.allocate(a)),
            "free": lambda: heap.free(a),
            "read": lambda: heap.read(a, b),
            "write": lambda: self.fill(heap.edit(a, len(word)), word),
            "commit": heap.commit,
            "rollback": heap.rollback,
        }[op]()

    def facts(self):
        work = self.work
        has = f"value={bool(work.value):d} detached={bool(work.detached):d}"
        return f"key={work.key.decode()} new={work.new_root:d} {has}"

    def fail(self, word):
        raise ValueError(word)

    def fill(self, view, word):
        view[:] = word.encode()

    def info(self):
        pool = self.work.pool_info()
        return f"{_describe(pool)} count={pool.count} used={pool.used}"

    def visit(self, reference):
        self.work.respond(b"%b=%b@%d" % (reference.key, reference.value, reference.written_ns))
        return True

    def find(self, expression, position):
        if found := self.work.find(expression, position):
            return b"%b@%d" % found
        raise mcas.KeyNotFound("no key matches")


class Probe:
    """The plugin."""

    def __init__(self, launch):
        if launch.pool.name == "refused":
            raise mcas.Invalid("not this pool")
        params = "".join(f" {name}={value}" for name, value in launch.params.items())
        self.launched = f"{_describe(launch.pool)} layer={launch.layer}{params}"

    def do_work(self, work):
        """Run the script."""
        if work.signal:
            about = f"{work.request.decode()} {work.key.decode()} value={bool(work.value):d}"
            print(f"python: signal {work.signal} {about}")
            return
        run = _Run(self, work)
        for line in work.request.decode().split(";"):
            op, word, a, b = line.removeprefix("?").split()
            try:
                if (response := run.step(op, word, int(a), int(b))) is not None:
                    work.respond(response)
            except mcas.Error as error:
                if not line.startswith("?"):
                    raise
                work.respond(f"{error.status} {error}")

    def cluster_event(self, sender, kind, message):
        """Keep it for the step event."""
        self.event = f"{sender},{kind},{message}"

    def pool_deleted(self):
        """Log it."""
        print(f"python: deleted {self.launched}")

    def shutdown(self):
        """Log it."""
        print(f"python: shutdown {self.launched}")
