import peft
import torch

from benchmarks.measure import Table, traffic
from groupshuffle.peft import GSConfig

SHAPES = [(1024, 16), (768, 8), (576, 16), (1024, 32)]
TOKENS = 4096


def overhead(n, config, tokens=TOKENS, **loading):
    """Passes over one activation, and operators, beyond those of the frozen bfloat16 layer."""
    x = torch.empty(tokens, n, dtype=torch.bfloat16, device="meta", requires_grad=True)
    base = torch.nn.Sequential(torch.nn.Linear(n, n, dtype=x.dtype, device="meta"))

    def count(model):
        inputs = [x, *(p for p in model.parameters() if p.requires_grad)]
        return traffic(lambda: torch.autograd.grad(model(x), inputs, x))

    frozen = count(base.requires_grad_(False))
    adapted = count(peft.get_peft_model(base, config, **loading))
    return (adapted.moved - frozen.moved) / x.nbytes, adapted.operators - frozen.operators


def ours(n, b, tokens=TOKENS, **options):
    return overhead(n, GSConfig(block_size=b, target_modules=["0"], **options), tokens)


def lora(n, r, **loading):
    return overhead(n, peft.LoraConfig(r=r, target_modules=["0"]), **loading)


def run(options):
    """Counted on the meta device, so the same whatever the machine and the options."""
    table = Table()
    for n, b in SHAPES:
        counts = {
            "ours": ours(n, b),
            "LoRA, r = b": lora(n, b),
            "LoRA, all bfloat16": lora(n, b, autocast_adapter_dtype=False),
        }
        cells = {name: "{:.1f}, {}".format(*count) for name, count in counts.items()}
        table.add({f"n, b; passes, operators at {TOKENS} tokens": f"{n}, {b}", **cells})
