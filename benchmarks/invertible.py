"""Riemannian descent on invertible blocks against torch's Adam: python -m benchmarks.invertible"""

import argparse
import itertools
import math
import statistics
import time
import warnings

import torch

import groupshuffle as gs
from benchmarks.measure import Table

RATES = (0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
ROWS_A_STEP = 256
TUNING_SEED, SEEDS = 0, (1, 2, 3)

# For each optimiser: its one other setting, and the two values that are tried.
KNOBS = {
    torch.optim.Adam: ("betas", ((0.9, 0.999), (0.9, 0.9))),
    gs.optim.RiemannianAdam: ("betas", ((0.9, 0.999), (0.9, 0.9))),
    gs.optim.RiemannianMuon: ("betas", ((0.9, 0.999), (0.5, 0.999))),
    gs.optim.RiemannianSGD: ("momentum", (0.0, 0.9)),
}
# An optimiser, a metric, and how many times the problem's steps it gets. The longer runs of each
# problem take about the same time.
RIVALS = [(torch.optim.Adam, None, 1), (torch.optim.Adam, None, 3)]
FROBENIUS_SGD = (gs.optim.RiemannianSGD, "frobenius", 1)
RELATIVE_MUON = (gs.optim.RiemannianMuon, "relative", 1)
OURS = [
    FROBENIUS_SGD,
    (gs.optim.RiemannianSGD, "relative", 1),
    (gs.optim.RiemannianAdam, "relative", 1),
    RELATIVE_MUON,
]
CONDITIONS = [(3, 3), (30, 30), (1000, 3)]  # Of the target's blocks, in B1 and in B2.


class Problem:
    """About a target T whose blocks have random singular vectors and log-spaced singular values."""

    def __init__(self, options, conditions, seed):
        torch.manual_seed(seed)
        self.teacher = gs.GSInvertible(options.n, options.block_size).requires_grad_(False)
        self.teacher.set_point(list(map(self.blocks, self.teacher.point, conditions)))
        self.target = self.teacher.dense()

    @staticmethod
    def blocks(like, condition):
        left, right = (torch.linalg.qr(torch.randn_like(like)).Q for _ in range(2))
        return left * torch.logspace(-0.5, 0.5, like.shape[-1], base=condition) @ right


class LeastSquares(Problem):
    """Bring A near to T. The error is ‖A − T‖ / ‖T‖."""

    steps, methods = 40, (FROBENIUS_SGD,)

    def loss(self, layer):
        return (layer(torch.eye(layer.n)) - self.target.T).square().sum() / 2

    def error(self, layer):
        return ((layer.dense() - self.target).norm() / self.target.norm()).item()


class Likelihood(Problem):
    """A linear flow, on 51,200 rows x = T⁻¹z with z standard normal. The error is the exact KL."""

    steps, methods = 200, (RELATIVE_MUON, (*RELATIVE_MUON[:2], 2))

    def __init__(self, options, conditions, seed):
        super().__init__(options, conditions, seed)
        self.mixing = self.target.double().inverse()
        self.rows = torch.randn(ROWS_A_STEP * self.steps, options.n) @ self.mixing.T.float()

    def loss(self, layer):
        x = self.rows[torch.randint(len(self.rows), (ROWS_A_STEP,))]
        return layer(x).square().sum() / (2 * ROWS_A_STEP) - layer.slogdet()[1]

    def error(self, layer):
        whitened = layer.dense().double() @ self.mixing
        return ((whitened.square().sum() - layer.n) / 2 - whitened.slogdet()[1]).item()


def fit(problem, options, kind, metric, steps, settings):
    """The error and the CPU seconds of a run from the identity, with a rate that falls to 0."""
    layer = gs.GSInvertible(options.n, options.block_size, metric=metric or "relative")
    optimizer = kind(layer.parameters(), **settings)
    torch.manual_seed(0)
    start = time.process_time()
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = settings["lr"] * (1 - step / steps)
        optimizer.zero_grad()
        loss = problem.loss(layer)
        if step == 0:
            first = loss.item()
        if not loss.item() < 1e4 * abs(first):
            return math.inf, math.nan
        loss.backward()
        optimizer.step()
    seconds, error = time.process_time() - start, problem.error(layer)
    return (error if math.isfinite(error) else math.inf), seconds


def compare(problems, options, kind, metric, steps):
    """Tune on the first problem, and report on the others."""
    knob, values = KNOBS[kind]
    grid = [{"lr": lr, knob: value} for lr, value in itertools.product(RATES, values)]
    best = min(grid, key=lambda settings: fit(problems[0], options, kind, metric, steps, settings))
    runs = [fit(problem, options, kind, metric, steps, best) for problem in problems[1:]]
    errors, seconds = zip(*runs, strict=True)
    return {
        "optimiser": kind.__name__,
        "metric": metric or "",
        "settings": ", ".join(f"{name}={value}" for name, value in best.items()),
        "steps": steps,
        "CPU seconds": statistics.median(seconds),
        "error": f"{statistics.median(errors):.2g} ({min(errors):.2g} to {max(errors):.2g})",
    }


def main():
    problems = {"least-squares": LeastSquares, "likelihood": Likelihood}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.invertible", description=__doc__)
    parser.add_argument("--problem", choices=problems, help="default: both")
    parser.add_argument("--n", type=int, default=64)
    parser.add_argument("--block-size", type=int, default=8)
    parser.add_argument("--conditions", type=float, nargs=2, metavar=("B1", "B2"))
    parser.add_argument("--all", action="store_true", help="not only the method for each problem")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "a .* skipped")  # Tuning tries rates that are far too high.
    for name in [options.problem] if options.problem else problems:
        print(f"\n## {name}")
        table, problem = Table(), problems[name]
        for conditions in [options.conditions] if options.conditions else CONDITIONS:
            drawn = [problem(options, conditions, seed) for seed in (TUNING_SEED, *SEEDS)]
            for kind, metric, times in (*RIVALS, *(OURS if options.all else problem.methods)):
                cells = compare(drawn, options, kind, metric, times * problem.steps)
                table.add({"conditions": "{:g}, {:g}".format(*conditions), **cells})


if __name__ == "__main__":
    main()
