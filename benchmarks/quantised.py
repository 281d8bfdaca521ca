"""Time and memory of quantised models against their original in float32.

python -m benchmarks.quantised HuggingFaceTB/SmolLM2-135M-Instruct small [more ...]
"""

import argparse
from functools import partial
from pathlib import Path

import psutil
import torch
from transformers import AutoModelForCausalLM

import groupshuffle as gs
import groupshuffle.quantization
from benchmarks.measure import Samples, Table, interleave

NEW_TOKENS, PROMPT_TOKENS = 32, 128


def generate(model):
    lengths = {"min_new_tokens": NEW_TOKENS, "max_new_tokens": NEW_TOKENS}
    model.generate(torch.tensor([[1]]), do_sample=False, pad_token_id=0, **lengths)


@torch.no_grad()
def read_prompt(model):
    model(torch.arange(PROMPT_TOKENS)[None], logits_to_keep=1)


def load(name):
    """The model, and the megabytes by which loading it and generating grew the process."""
    before = psutil.Process().memory_info().rss
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    generate(model)
    return model, (psutil.Process().memory_info().rss - before) / 1e6


def peers(name):
    """The same model on torchao's kernels and on torch's, for their speed alone."""
    from torchao import quantization

    def by_torchao(config):
        model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        quantization.quantize_(model, config)
        return model

    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    return {
        "torchao, 8-bit weights": by_torchao(quantization.Int8WeightOnlyConfig()),
        "torch.ao, dynamic 8 bits": torch.ao.quantization.quantize_dynamic(
            model, {torch.nn.Linear}
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("original")
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peers", action="store_true", help="also time torch's and torchao's")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    load(options.folders[0])  # The first load also imports code.
    loaded = {folder.name: load(folder) for folder in options.folders}
    loaded["float32"] = load(options.original)
    if options.peers:
        loaded |= {name: (model, "") for name, model in peers(options.original).items()}
    writing, reading = (
        interleave({name: partial(job, m) for name, (m, _) in loaded.items()}, options.repeats, 0)
        for job in (generate, read_prompt)
    )
    print(f"{options.threads} threads, backend {gs.backend()}")
    table = Table()
    for name, (_, megabytes) in loaded.items():
        table.add(
            {
                "model": name,
                "ms a token": Samples(ms / NEW_TOKENS for ms in writing[name]),
                "speed": writing["float32"] / writing[name],
                f"speed on a prompt of {PROMPT_TOKENS}": reading["float32"] / reading[name],
                "resident MB": megabytes,
            }
        )


if __name__ == "__main__":
    main()
