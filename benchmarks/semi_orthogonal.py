"""Forward, backward and Adam for one layer with an orthogonal weight."""

from functools import partial

import geotorch
import torch
from torch import nn
from torch.nn.utils import parametrize

import groupshuffle as gs
from benchmarks.measure import Table, interleave

REPEATS = {256: 15, 1024: 5, 4096: 1}
RATE = 1e-3


class FormingLinear(nn.Linear):
    """Reads its weight, as a convolution or an RNN does."""

    def forward(self, x):
        return super().forward(x)


def by_torch(choice, *shape):
    # Without the trivialisation's base, which costs one more dense product.
    return nn.utils.parametrizations.orthogonal(
        nn.Linear(*shape), orthogonal_map=choice, use_trivialization=False
    )


def by_geotorch(choice, *shape):
    """`geotorch.orthogonal`, but it keeps the first base point that it draws, which saves QRs."""
    manifold = geotorch.Stiefel(shape[::-1], choice)
    manifold.right_inverse = torch.zeros_like
    return parametrize.register_parametrization(nn.Linear(*shape), "weight", manifold, unsafe=True)


PEERS = {
    "torch": (by_torch, ("cayley", "matrix_exp", "householder")),
    "geotorch": (by_geotorch, ("cayley", "expm")),
}
# The start has no bearing on a step.
OURS = {
    "GSSemiOrthogonal": gs.GSSemiOrthogonal,
    "the same, Riemannian": partial(gs.GSSemiOrthogonal, parametrization="riemannian"),
    "gs.orthogonal": lambda *shape: gs.orthogonal(nn.Linear(*shape), init="random"),
    "the same, weight formed": lambda *shape: gs.orthogonal(FormingLinear(*shape), init="random"),
}


def training_step(layer, x, upstream):
    riemannian = getattr(layer, "parametrization", None) == "riemannian"
    optimizer = (gs.optim.RiemannianAdam if riemannian else torch.optim.Adam)(
        layer.parameters(), RATE
    )

    def step():
        optimizer.zero_grad()
        layer(x.detach().requires_grad_()).backward(upstream)
        optimizer.step()

    return step


def stiefel_dimension(rows, columns):
    small, large = sorted((rows, columns))
    return large * small - small * (small + 1) // 2


def degrees_of_freedom(layer):
    """For b1 · b2 = n and a smaller width that b1 divides: all of B1, and some rows of B2."""
    first, second = layer.block_size
    rows = min(layer.in_features, layer.out_features) // first
    return second * stiefel_dimension(first, first) + first * stiefel_dimension(rows, second)


def fastest_maps(shape, options):
    """Tried at the least width alone: a step of the slower maps takes minutes at the greatest."""
    data, maps = [torch.randn(options.tokens, size) for size in shape], {}
    for peer, (build, choices) in PEERS.items():
        trial = interleave({c: training_step(build(c, *shape), *data) for c in choices}, 3, 1)
        maps[peer] = min(trial, key=lambda choice: trial[choice].median)
    return maps


def compare(shape, maps, options):
    """One row of times and one of sizes."""
    width, (x, upstream) = max(shape), (torch.randn(options.tokens, size) for size in shape)
    layers = {name: build(*shape) for name, build in (OURS | {"nn.Linear": nn.Linear}).items()}
    layers |= {peer: build(maps[peer], *shape) for peer, (build, _) in PEERS.items()}
    steps = {name: training_step(layer, x, upstream) for name, layer in layers.items()}
    for name, step in steps.items():
        # A step of seconds dwarfs what being the first adds to it.
        if width < max(REPEATS) or name not in (*PEERS, "nn.Linear", "the same, weight formed"):
            step()
    times = interleave(steps, options.repeats or REPEATS[width], warm_ups=0)
    best, title = min((times[peer] for peer in PEERS), key=lambda s: s.median), "in → out"
    cells = {name: f"{times[name]} ({(best / times[name]).median:.1f}×)" for name in OURS}
    cells |= {peer: f"{times[peer]} ({maps[peer]})" for peer in PEERS}
    ours, label = layers["GSSemiOrthogonal"], f"{shape[0]} → {shape[1]}"
    return (
        {f"{title} (× the faster peer's speed)": label, **cells, "nn.Linear": times["nn.Linear"]},
        {
            f"{title}, without the bias": label,
            "our blocks": ours.block_size,
            "our parameters": f"{weight_parameters(ours):,}",
            **{f"{peer}'s": f"{weight_parameters(layers[peer]):,}" for peer in PEERS},
            "our degrees of freedom": f"{degrees_of_freedom(ours):,}",
            "theirs": f"{stiefel_dimension(*shape):,}",
        },
    )


def weight_parameters(layer):
    return sum(p.numel() for p in layer.parameters()) - layer.bias.numel()


def run(options):
    speed, sizes = Table(), []
    for ratio in (1, 4):
        shapes = [(width, width // ratio) for width in REPEATS]
        maps = fastest_maps(shapes[0], options)
        for shape in shapes:
            times, counts = compare(shape, maps, options)
            speed.add(times)
            sizes.append(counts)
    table = Table()
    for counts in sizes:
        table.add(counts)
