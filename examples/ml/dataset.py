"""Feed a DataLoader from a pool. Each forked worker reads a whole batch with one call."""

import argparse
import tempfile
import time
from collections.abc import Sequence

import torch
from torch.utils.data import DataLoader, Dataset

import mcas

SHAPE = (3, 64, 64)
CLASSES = 10
Batch = tuple[torch.Tensor, torch.Tensor]


class Images(Dataset[Batch]):
    """Labelled images. A worker inherits the pool, which reconnects at its first use there."""

    def __init__(self, pool: mcas.Pool) -> None:
        self.pool = pool
        self.count = int(pool.get("count"))

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Batch:
        images, labels = self.__getitems__([index])
        return images[0], labels[0]

    def __getitems__(self, indices: Sequence[int]) -> Batch:
        """Read each sample straight into its row of the batch. DataLoader prefers this method."""
        images = torch.empty((len(indices), *SHAPE), dtype=torch.uint8)
        labels = torch.empty(len(indices), dtype=torch.int64)
        places = [(f"image/{i}", row) for i, row in zip(indices, images, strict=True)]
        places += [(f"label/{i}", row) for i, row in zip(indices, labels, strict=True)]
        for (key, row), length in zip(places, self.pool.get_direct_many(places), strict=True):
            if length != row.nbytes:
                raise LookupError(f"{key} is missing, or is not of {row.nbytes} bytes")
        return images, labels


def already_batched(batch: object) -> object:
    """Stand in for the default collate_fn, which would stack the rows again."""
    return batch


def store(pool: mcas.Pool, images: torch.Tensor, labels: torch.Tensor) -> None:
    """Write a data set. The count goes last, so a reader never sees half of one."""
    pool.update((f"image/{i}", image) for i, image in enumerate(images))
    pool.update((f"label/{i}", label) for i, label in enumerate(labels))
    pool.put("count", str(len(images)))


def fingerprints(images: torch.Tensor, labels: torch.Tensor) -> list[int]:
    """Return a number for each sample, by which a shuffled epoch can be checked."""
    return (images.flatten(1).view(torch.int64).sum(1) ^ labels).tolist()


def main() -> None:
    """Store random images, and read them back in two shuffled epochs."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=10_000, help="default 10000")
    parser.add_argument("--workers", type=int, default=2, help="default 2")
    options = parser.parse_args()
    if options.samples < 1 or options.workers < 1:
        parser.error("--samples and --workers must be above zero")
    torch.manual_seed(0)
    images = torch.randint(256, (options.samples, *SHAPE), dtype=torch.uint8)
    labels = torch.randint(CLASSES, (options.samples,))
    expected = sorted(fingerprints(images, labels))

    with (
        tempfile.TemporaryDirectory(prefix="mcas-") as folder,
        mcas.Server(folder) as server,
        mcas.connect(server.address) as client,
    ):
        store(client.create_pool("images", size=2 * images.nbytes), images, labels)
        loader = DataLoader(
            Images(client.open_pool("images", read_only=True)),
            batch_size=256,
            shuffle=True,
            num_workers=options.workers,
            multiprocessing_context="fork",
            persistent_workers=True,
            collate_fn=already_batched,
        )
        for epoch in (1, 2):
            start = time.perf_counter()
            seen = [number for batch in loader for number in fingerprints(*batch)]
            rate = len(seen) / (time.perf_counter() - start)
            if sorted(seen) != expected:
                raise SystemExit("error: the samples that came back are not those stored")
            print(f"Epoch {epoch}: all {len(seen)} samples match, {rate:,.0f} a second")


if __name__ == "__main__":
    main()
