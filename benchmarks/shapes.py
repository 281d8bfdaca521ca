from functools import partial

import torch

import groupshuffle as gs
from benchmarks.measure import Table, forward_and_backward, interleave, on_torch_path, random_layer
from benchmarks.product import two_einsums

CASES = [
    {"n": 384, "b": 4},
    {"n": 384, "b": 12},
    {"n": 576, "b": 24},
    {"n": 576, "b": 48},
    {"n": 896, "b": 16},
    {"n": 896, "b": 128},
    {"n": 768, "b": (8, 96)},
    {"n": 768, "b": 32, "share": "b1"},
    {"n": 768, "b": 16, "share": "both"},
    {"n": 768, "b": 32, "tokens": 37},
    {"n": 768, "b": 32, "tokens": 1},
    {"n": 4096, "b": 64, "tokens": 1},
    {"n": 896, "b": 128, "tokens": 5},
    {"n": 768, "b": 32, "input": "sliced"},
    {"n": 768, "b": 32, "input": "transposed"},
    {"n": 768, "b": 32, "dtype": "float64"},
    {"n": 768, "b": 32, "dtype": "bfloat16"},
]
STEPPED_LAYERS = 8


def make_input(tokens, n, kind, dtype):
    if kind == "sliced":
        return torch.randn(tokens, 3 * n, dtype=dtype)[:, n : 2 * n]
    if kind == "transposed":
        return torch.randn(n, tokens, dtype=dtype).T
    return torch.randn(tokens, n, dtype=dtype)


def make_step(make_layer, make_optimizer):
    model = torch.nn.ModuleList(make_layer() for _ in range(STEPPED_LAYERS))
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter) / 10
    return make_optimizer(model, 1e-3).step


def measure(case, options):
    n, dtype = case["n"], getattr(torch, case.get("dtype", "float32"))
    wide = torch.promote_types(dtype, torch.float32)
    make_layer = partial(random_layer, n, case["b"], wide, share=case.get("share"))
    layer = make_layer()
    x = make_input(case.get("tokens", options.tokens), n, case.get("input"), dtype)
    scale = torch.rand(n, dtype=wide).add(0.5).requires_grad_()
    work = {
        "forward": torch.no_grad()(partial(layer, x)),
        "with backward": forward_and_backward(
            partial(layer, scale=scale), x, [*layer.point, scale]
        ),
    }
    if not {"tokens", "input"} & case.keys() and dtype == wide:
        work["default step"] = make_step(make_layer, gs.optim.for_finetuning)
        work["Adam step"] = make_step(make_layer, gs.optim.RiemannianAdam)
        work["SGD step"] = make_step(make_layer, partial(gs.optim.RiemannianSGD, momentum=0.9))

    repeats, cells = options.repeats or (51 if "tokens" in case else 7), {}
    blocks = [p.detach().expand(n // p.shape[-1], -1, -1).to(dtype) for p in layer.point]
    einsums = partial(two_einsums, x.detach(), *blocks)
    times = interleave({"ours": work["forward"], "einsums": einsums}, repeats)
    cells["forward ms"] = times["ours"]
    cells["einsums / ours"] = (times["einsums"] / times["ours"]).median
    for name in ("forward", "with backward", "default step", "Adam step", "SGD step"):
        title = f"torch path / ours: {name}" if name == "forward" else name
        cells[title] = ""
        if name in work:
            times = interleave({"ours": work[name], "torch": on_torch_path(work[name])}, repeats)
            cells[title] = (times["torch"] / times["ours"]).median
    return cells


def run(options):
    table = Table()
    for case in CASES:
        if case.get("dtype") == "float64" and torch.get_default_device().type == "mps":
            continue
        title = ", ".join(f"{key} = {value}" for key, value in case.items())
        table.add({"case": title, **measure(case, options)})
