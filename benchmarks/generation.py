from functools import partial

import torch

import groupshuffle as gs
from benchmarks.measure import Samples, Table, interleave
from benchmarks.models import MODELS, variants

NEW_TOKENS = 16


def run(options):
    compare_adapters(options)
    compare_linear_layers(options)


@torch.no_grad()
def compare_linear_layers(options):
    table, x, dense = Table(), torch.randn(1, 768), torch.nn.Linear(768, 768)
    for blocks in (None, 8, 24):
        layer = gs.GSLinear(768, 768, num_blocks=blocks)
        contenders = {"ours": partial(layer, x), "dense": partial(dense, x)}
        times = interleave(contenders, options.repeats or 501)
        table.add(
            {
                "GSLinear, 768 × 768, one token": f"{len(layer.b1)} blocks",
                "ms": times["ours"],
                "/ nn.Linear": times["ours"] / times["dense"],
            }
        )


def compare_adapters(options):
    """Greedy decoding of one sequence with a key-value cache. "Frozen" is also a merged adapter."""
    settings = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS, "pad_token_id": 0}
    settings |= {"input_ids": torch.tensor([[1]]), "do_sample": False, "use_cache": True}
    contenders = {
        name.replace(" + AdamW", ""): partial(model.eval().generate, **settings)
        for name, model in variants("smollm2", options).items()
    }
    times, table = interleave(contenders, options.repeats or 7, warm_ups=1), Table()
    for name, samples in times.items():
        table.add(
            {
                MODELS["smollm2"][0]: name,
                "ms a token": Samples(ms / NEW_TOKENS for ms in samples),
                "/ frozen": samples / times["frozen"],
                "/ LoRA": samples / times["LoRA r = 8"],
            }
        )
