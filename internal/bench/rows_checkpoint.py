"""The row `checkpoint`: a real model through torch.distributed.checkpoint, beside files."""

import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

from processes import Figures, Process
from results import Line, compare, interleave, pick
from rig import Rig, bytes_text
from servers import OURS

PEERS = ("safetensors", "torch.save", "FileSystemWriter")


def save_and_load(rig: Rig) -> list[Line]:
    script = Path(__file__).with_name("checkpoint_client.py")
    with rig.serve(replace(rig.ours, durable=True)) as server:
        address = server.address.removeprefix("shm://")
        command = [sys.executable, str(script), address, str(rig.folder)]
        with Process(command, {"HF_HUB_DISABLE_TELEMETRY": "1"}) as client:
            size = bytes_text(int(client.await_line("size ")))
            rig.versions["PyTorch"] = client.await_line("versions ")

            def take_turn(name: str) -> Figures:
                client.tell(name)
                return dict(json.loads(client.await_line("figures ")))

            measures = {name: partial(take_turn, name) for name in (OURS, *PEERS)}
            runs = interleave(rig.sizes.repeats, measures)
    works = {
        "save_ms": f"Saving distilgpt2 ({size}) durably over the last checkpoint",
        "first_save_ms": "first touch: saving to a new pool or folder",
        "load_ms": "Loading it into the model's tensors",
        "first_load_ms": "first touch: loading, with a new connection",
    }
    return [
        compare(work if peer == PEERS[0] else "the same", pick(runs, OURS, peer), figure, "ms")
        for figure, work in works.items()
        for peer in PEERS
    ]
