import copy

import peft
import torch

from benchmarks.measure import Table, forward_and_backward, interleave
from groupshuffle.peft import GSConfig


def run(options):
    dtype = getattr(torch, options.dtype)
    base = torch.nn.Sequential(torch.nn.Linear(768, 768, dtype=dtype)).requires_grad_(False)
    configs = {
        "LoRA r = 8": peft.LoraConfig(r=8, target_modules=["0"]),
        "OFT b = 32": peft.OFTConfig(oft_block_size=32, target_modules=["0"]),
        **{f"ours b = {b}": GSConfig(block_size=b, target_modules=["0"]) for b in (8, 16, 32)},
    }
    models = {"frozen": base}
    models |= {name: peft.get_peft_model(copy.deepcopy(base), c) for name, c in configs.items()}
    x = torch.randn(options.tokens, 768, dtype=dtype)
    contenders = {
        name: forward_and_backward(model, x, [p for p in model.parameters() if p.requires_grad])
        for name, model in models.items()
    }
    times, table = interleave(contenders, options.repeats or 151), Table()
    frozen, lora = times["frozen"], times["LoRA r = 8"]
    for name, samples in times.items():
        table.add(
            {
                "768 × 768, forward and backward": name,
                "ms": samples,
                "/ LoRA": samples / lora,
                "overhead / LoRA's": (samples - frozen).median / (lora - frozen).median,
            }
        )
