"""The programs in examples/ml, and the page about PyTorch. They run here, to share the imports."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

REPOSITORY = Path(__file__).resolve().parents[3]
EXAMPLES = REPOSITORY / "examples" / "ml"


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """OpenMP's threads spin for each other, which on a busy machine takes minutes."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def run(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_the_data_set(monkeypatch, capfd):
    run(monkeypatch, "dataset.py", "--samples", "1000")
    assert capfd.readouterr().out.count("all 1000 samples match") == 2


def test_the_data_set_notices_a_missing_sample(pool):
    example = runpy.run_path(str(EXAMPLES / "dataset.py"))
    example["store"](pool, torch.ones(2, *example["SHAPE"], dtype=torch.uint8), torch.arange(2))
    pool.erase("label/0")
    images = example["Images"](pool)
    assert images[1][1] == 1
    with pytest.raises(LookupError, match="label/0"):
        images[0]


def test_the_kv_cache_outlasts_the_server_and_the_process(monkeypatch, capfd):
    run(monkeypatch, "kv_cache.py")
    output = capfd.readouterr().out
    restored, prompt = map(int, re.search(r"restored (\d+) of (\d+) tokens", output).groups())
    assert 800 < prompt - 32 <= restored < prompt
    assert "the same 16 tokens" in output
    assert len(re.findall(r"first token with(out)? the cache: +[\d.]+ ms", output)) == 2


def test_the_kv_cache_restores_the_longest_prefix_bit_for_bit(client, name):
    example = runpy.run_path(str(EXAMPLES / "kv_cache.py"))
    torch.manual_seed(0)
    model = GPT2LMHeadModel(GPT2Config(n_layer=3, n_head=2, n_embd=8)).eval()
    blocks = example["BlockCache"](client.create_pool(name, 1, evict=True), model)
    prompt = list(range(128))
    cold = example["generate"](model, prompt, blocks, 4)
    assert (cold.restored_tokens, blocks.store(prompt, cold.cache)) == (0, 4)

    for ours, theirs in zip(blocks.restore(prompt), cold.cache, strict=True):
        assert torch.equal(torch.cat(ours[:2]), torch.cat(theirs[:2])[:, :, :96])
    assert blocks.restore([*prompt[:70], 0, *prompt[71:]]).get_seq_length() == 64
    blocks.pool.erase(blocks.keys(prompt)[1])
    warm = example["generate"](model, prompt, blocks, 4)
    assert (warm.restored_tokens, warm.tokens) == (32, cold.tokens)


@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
def test_the_page_runs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = (REPOSITORY / "docs" / "pytorch.md").read_text()
    program = "".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL))
    assert "assert" in program
    exec(program, {})
