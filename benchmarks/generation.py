from functools import partial

import torch

from benchmarks.measure import Samples, Table, interleave
from benchmarks.models import MODELS, variants

NEW_TOKENS = 16


def run(options):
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
