"""Keep a long prompt's KV cache in a cache pool, and use it in a new process after a crash."""

import argparse
import hashlib
import subprocess
import sys
import tempfile
import time
from typing import Any, NamedTuple

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, DynamicCache

import mcas

MODEL = "distilbert/distilgpt2"
POOL = "kv"
BLOCK_TOKENS = 32
NEW_TOKENS = 16

PLACES = ("harbour", "mill", "orchard", "bridge", "market", "quarry", "lighthouse")
GOODS = ("salt", "wool", "apples", "timber", "copper")
PROMPT = (
    "".join(
        f"On day {day} the courier took {GOODS[day % 5]} from the {PLACES[day % 7]} "
        f"to the {PLACES[(day + 3) % 7]}. "
        for day in range(1, 61)
    )
    + "On day 61 the courier"
)


class BlockCache:
    """A model's keys and values, in blocks of tokens that prompts with one beginning share."""

    def __init__(self, pool: mcas.Pool, model: Any) -> None:
        self.pool, self.model = pool, model
        config = model.config
        # With the token as the first axis, blocks that are read side by side form one tensor.
        self.token_shape = (config.n_layer, 2, config.n_head, config.n_embd // config.n_head)

    def keys(self, tokens: list[int]) -> list[str]:
        """Name each whole block by the model and by all the tokens up to its end."""
        digest, keys = hashlib.sha256(f"{MODEL} {self.model.dtype}".encode()), []
        for end in range(BLOCK_TOKENS, len(tokens) + 1, BLOCK_TOKENS):
            digest.update(repr(tokens[end - BLOCK_TOKENS : end]).encode())
            keys.append(digest.hexdigest())
        return keys

    def store(self, tokens: list[int], cache: DynamicCache) -> int:
        """Store the whole blocks of a prompt, and return how many there are."""
        keys = self.keys(tokens)
        layers = torch.stack([torch.cat([key, value]) for key, value, *_ in cache])
        blocks = torch.split(layers.permute(3, 0, 1, 2, 4), BLOCK_TOKENS)
        # Last block first: eviction then takes the end of a prompt, and leaves a usable prefix.
        self.pool.put_many(list(zip(keys, blocks, strict=False))[::-1])
        return len(keys)

    def restore(self, tokens: list[int]) -> DynamicCache:
        """Return the cache of the longest stored prefix. One token is always left to compute."""
        keys = self.keys(tokens[:-1])
        keys = keys[: self.pool.count_leading(keys)]
        blocks = torch.empty((len(keys), BLOCK_TOKENS, *self.token_shape), dtype=self.model.dtype)
        lengths = self.pool.get_direct_many(list(zip(keys, blocks, strict=True))[::-1])[::-1]
        if None in lengths:  # A block was evicted after the count.
            blocks = blocks[: lengths.index(None)]
        cache = DynamicCache(config=self.model.config)
        for number, layer in enumerate(blocks.flatten(0, 1).permute(1, 2, 3, 0, 4)):
            cache.update(layer[:1], layer[1:], number)
        return cache


class Answer(NamedTuple):
    """What one request gave."""

    tokens: list[int]
    first_token_ms: float
    restored_tokens: int
    cache: DynamicCache


@torch.inference_mode()
def generate(model: Any, prompt: list[int], blocks: BlockCache | None, count: int) -> Answer:
    """Continue a prompt greedily. The time to the first token includes the restoring."""
    start = time.perf_counter()
    cache = blocks.restore(prompt) if blocks else DynamicCache(config=model.config)
    restored = int(cache.get_seq_length())

    def step(tokens: list[int]) -> int:
        output = model(torch.tensor([tokens]), cache=cache, logits_to_keep=1)
        return int(output.logits[0, -1].argmax())

    tokens = [step(prompt[restored:])]
    first_token_ms = (time.perf_counter() - start) * 1000
    while len(tokens) < count:
        tokens.append(step(tokens[-1:]))
    return Answer(tokens, first_token_ms, restored, cache)


def load_model() -> tuple[Any, Any]:
    """Return the model and its tokenizer."""
    return AutoModelForCausalLM.from_pretrained(MODEL), AutoTokenizer.from_pretrained(MODEL)


def first_process() -> None:
    """Answer the prompt from nothing, store its cache, crash the server and start the second."""
    model, tokenizer = load_model()
    prompt = tokenizer.encode(PROMPT)
    with tempfile.TemporaryDirectory(prefix="mcas-") as folder, mcas.Server(folder) as server:
        answer = generate(model, prompt, None, NEW_TOKENS)
        print(f"{MODEL} continues {len(prompt)} tokens with {tokenizer.decode(answer.tokens)!r}")
        with mcas.connect(server.address) as client:
            pool = client.create_pool(POOL, size=128 << 20, evict=True)
            count = BlockCache(pool, model).store(prompt, answer.cache)
            print(f"Stored {count} blocks of {BLOCK_TOKENS} tokens, {pool.info().used >> 20} MiB")
        server.kill()
        server.restart()
        print("Killed the server with SIGKILL, and restarted it", flush=True)
        command = [sys.executable, __file__, "--restore", server.address, *map(str, answer.tokens)]
        if status := subprocess.run(command, check=False).returncode:
            raise SystemExit(status)


def second_process(address: str, expected: list[int]) -> None:
    """Answer the prompt with and without the stored cache."""
    model, tokenizer = load_model()
    prompt = tokenizer.encode(PROMPT)
    generate(model, prompt, None, 1)  # Neither time is to include paging the weights in.
    without = generate(model, prompt, None, 1)
    # The server is the first process's, which asks for none of the environment's credentials.
    with mcas.connect(address, credentials=mcas.Credentials()) as client:
        answer = generate(model, prompt, BlockCache(client.open_pool(POOL), model), NEW_TOKENS)
    print(f"A new process restored {answer.restored_tokens} of {len(prompt)} tokens")
    if not answer.restored_tokens or answer.tokens != expected:
        raise SystemExit(f"error: it went on with {tokenizer.decode(answer.tokens)!r}")
    print(f"It generated the same {len(expected)} tokens")
    print(f"Time to the first token without the cache: {without.first_token_ms:7.1f} ms")
    print(f"Time to the first token with the cache:    {answer.first_token_ms:7.1f} ms")


def main() -> None:
    """Run the demonstration."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restore", nargs="+", help=argparse.SUPPRESS)
    if restore := parser.parse_args().restore:
        second_process(restore[0], [int(token) for token in restore[1:]])
    else:
        first_process()


if __name__ == "__main__":
    main()
