import itertools
from functools import partial

import geoopt
import pogo
import pogo.base
import torch
from torch import nn

import groupshuffle as gs
from benchmarks.measure import Table, interleave, on_torch_path, random_layer

LAYERS, WIDTH, RATE = 60, 768, 2e-3


def stepper(optimizer, gradients):
    """Steps along each set of gradients in turn, so that the moments stay realistic."""
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    turns = itertools.cycle(gradients)

    def step():
        for parameter, gradient in zip(parameters, next(turns), strict=True):
            parameter.grad = gradient
        optimizer.step()

    return step


def parametrized_stepper(blocks, gradients, make_optimizer):
    """With a parametrisation, the map and its backward pass are part of every step."""
    modules = [nn.ParameterDict({"weight": tensor.clone()}) for tensor in blocks]
    for module in modules:
        nn.utils.parametrizations.orthogonal(module, orthogonal_map="cayley")
    optimizer = make_optimizer([p for module in modules for p in module.parameters()])
    turns = itertools.cycle(gradients)

    def step():
        optimizer.zero_grad()
        torch.autograd.backward([module.weight for module in modules], next(turns))
        optimizer.step()

    return step


def random_model(block_size):
    return nn.ModuleList(random_layer(WIDTH, block_size) for _ in range(LAYERS))


def plain(block_size):
    return [nn.Parameter(p.detach()) for p in random_model(block_size).parameters()]


def random_gradients(blocks):
    return [[torch.randn_like(tensor) / 10 for tensor in blocks] for _ in range(3)]


def compare_with_adamw(options):
    table = Table()
    for size in (8, 16, 32):
        optimizers = {
            "default": gs.optim.for_finetuning(random_model(size)),
            "balanced": gs.optim.for_finetuning(random_model(size), balance=True),
            "AdamW": torch.optim.AdamW(plain(size), RATE),
            "fused AdamW": torch.optim.AdamW(plain(size), RATE, fused=True),
        }
        gradients = random_gradients(plain(size))
        steps = {name: stepper(optimizer, gradients) for name, optimizer in optimizers.items()}
        times = interleave(steps, options.repeats or 101)
        ratios = {f"/ {name}": times["default"] / times[name] for name in list(times)[2:]}
        ratios["balanced / AdamW"] = times["balanced"] / times["AdamW"]
        table.add({"b": size, "`for_finetuning`, ms": times["default"], **ratios})


def contenders(block_size, adam):
    blocks = [p.detach() for p in plain(block_size)]
    gradients = random_gradients(blocks)
    settings = {"lr": RATE} if adam else {"lr": RATE, "momentum": 0.9}

    def ours(make_optimizer):
        return stepper(make_optimizer(random_model(block_size)), gradients)

    def by_geoopt(manifold):
        kind = geoopt.optim.RiemannianAdam if adam else geoopt.optim.RiemannianSGD
        parameters = [geoopt.ManifoldParameter(t.clone(), manifold=manifold) for t in blocks]
        return stepper(kind(parameters, **settings), gradients)

    riemannian = partial(gs.optim.RiemannianAdam if adam else gs.optim.RiemannianSGD, **settings)
    base = pogo.base.VectorAdam() if adam else pogo.base.SGD(momentum=0.9)
    euclidean = torch.optim.AdamW if adam else torch.optim.SGD
    return {
        "ours": ours(riemannian),
        "ours, torch path": on_torch_path(ours(riemannian)),
        "geoopt, Cayley": by_geoopt(geoopt.CanonicalStiefel()),
        "geoopt, QR": by_geoopt(geoopt.EuclideanStiefel()),
        "POGO": stepper(pogo.POGO(plain(block_size), base, RATE), gradients),
        "parametrizations.orthogonal": parametrized_stepper(
            blocks, gradients, lambda parameters: euclidean(parameters, **settings)
        ),
    }


def run(options):
    compare_with_adamw(options)
    columns = {
        f"{name}, b = {b}": interleave(contenders(b, name == "Adam"), options.repeats or 7)
        for name in ("Adam", "SGD")
        for b in (8, 32)
    }
    table = Table()
    for method in next(iter(columns.values())):
        cells = {
            title: f"{times[method]} ({(times[method] / times['ours']).median:.1f}×)"
            for title, times in columns.items()
        }
        table.add({f"{LAYERS} layers of width {WIDTH} (× ours)": method, **cells})
