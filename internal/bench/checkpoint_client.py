"""The timed work of the row `checkpoint`: checkpoint_client.py ADDRESS FOLDER.

For each contender's name on its input, it takes one turn and prints the figures as JSON.
"""

import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import mcas
import mcas.torch
import safetensors.torch
import torch
from torch.distributed.checkpoint.filesystem import FileSystemReader, FileSystemWriter
from torch.distributed.checkpoint.state_dict_loader import load as dcp_load
from torch.distributed.checkpoint.state_dict_saver import save as dcp_save
from transformers import AutoModelForCausalLM

from servers import OURS

MODEL = "distilbert/distilgpt2"

State = dict[str, torch.Tensor]
# How to save a state, and how to load into one.
Pair = tuple[Callable[[State], object], Callable[[State], object]]


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def in_one_file(
    write: Callable[[State, Path], object], read: Callable[[Path], State], folder: Path
) -> Pair:
    """Save as we do: durably, and with the previous checkpoint whole until the new one is."""
    draft, final = folder / "draft", folder / "checkpoint"

    def save(state: State) -> None:
        write(state, draft)
        sync(draft)
        draft.replace(final)
        sync(folder)

    def load(state: State) -> None:
        for name, tensor in read(final).items():
            state[name].copy_(tensor)

    return save, load


def in_dcp_files(folder: Path) -> Pair:
    def save(state: State) -> None:
        dcp_save(state, storage_writer=FileSystemWriter(folder, sync_files=True))
        sync(folder)

    return save, lambda state: dcp_load(state, storage_reader=FileSystemReader(folder))


FILES: dict[str, Callable[[Path], Pair]] = {
    "safetensors": partial(in_one_file, safetensors.torch.save_file, safetensors.torch.load_file),
    "torch.save": partial(in_one_file, torch.save, partial(torch.load, mmap=True)),
    "FileSystemWriter": in_dcp_files,
}


@contextmanager
def empty_place(name: str, address: str, parent: str, size: int) -> Iterator[Pair]:
    if name != OURS:
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            yield FILES[name](Path(folder))
        return
    with mcas.connect(address, timeout=120) as client:
        client.create_pool("bench", size=2 * size + (128 << 20), create_only=True).close()
        url = f"mcas://{address}/bench/model"
        writer, reader = mcas.torch.Writer(url), mcas.torch.Reader(url)
        yield (
            lambda state: dcp_save(state, storage_writer=writer),
            lambda state: dcp_load(state, storage_reader=reader),
        )
        writer = reader = None  # type: ignore[assignment]
        client.delete_pool("bench")


def milliseconds(work: Callable[[State], object], state: State) -> float:
    start = time.perf_counter()
    work(state)
    return (time.perf_counter() - start) * 1e3


def take_turn(pair: Pair, state: State, loaded: State) -> dict[str, float]:
    save, load = pair
    os.sync()  # What the last turn deleted is not this one's to pay for.
    figures = {}
    for figure in ("first_save_ms", "second_save_ms", "save_ms"):
        for tensor in state.values():
            tensor.neg_()  # A load of an earlier save must not pass.
        figures[figure] = milliseconds(save, state)
    for figure in ("first_load_ms", "load_ms"):
        for tensor in loaded.values():
            tensor.fill_(torch.nan)
        figures[figure] = milliseconds(load, loaded)
        if not all(torch.equal(loaded[name], tensor) for name, tensor in state.items()):
            sys.exit("what was loaded is not what was saved")
    return figures


def main() -> None:
    address, parent = sys.argv[1:]
    warnings.filterwarnings("ignore", module="torch.distributed.checkpoint")
    model: Any = AutoModelForCausalLM.from_pretrained(MODEL)
    # This names tied weights once, which safetensors demands.
    state = {name: weight.detach().clone() for name, weight in model.named_parameters()}
    loaded = {name: torch.empty_like(tensor) for name, tensor in state.items()}
    size = sum(tensor.nbytes for tensor in state.values())
    print("size", size, flush=True)
    print("versions", f"{torch.__version__}, safetensors {safetensors.__version__}", flush=True)
    for name in map(str.strip, sys.stdin):
        with empty_place(name, address, parent, size) as pair:
            figures = take_turn(pair, state, loaded)
        print("figures", json.dumps(figures), flush=True)


if __name__ == "__main__":
    main()
