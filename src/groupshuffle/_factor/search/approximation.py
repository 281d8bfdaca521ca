"""The blocks of the nearest GS-orthogonal matrix to a target, and the report of the fit."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain, chain_of
from groupshuffle._factor.chains.fitting import ChainSearch
from groupshuffle._factor.inputs import norm, widened
from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._factor.search.coupling import Coupling
from groupshuffle._factor.search.starts import Search
from groupshuffle._layout import Layout


class Progress(NamedTuple):
    """The loss |A - T|^2 after so many iterations and seconds."""

    iteration: int
    seconds: float
    loss: float


@dataclass(frozen=True)
class Fit:
    """How `nearest` ended. `converged` means stationary, which need not be globally optimal."""

    converged: bool
    relative_error: float
    iterations: int
    history: tuple[Progress, ...] = field(repr=False)


class Effort(NamedTuple):
    """The arguments of `nearest` that steer the search."""

    starts: int | None
    tolerance: float
    max_iterations: int
    seed: int


class _Record:
    """A target in double precision and at the norm of a rotation, and the losses on the way."""

    def __init__(self, target: Tensor) -> None:
        self.began, self.given, self.wide = time.perf_counter(), target, widened(target)
        self.size = norm(self.wide)
        self.scale = self.size / math.sqrt(len(target)) or 1.0
        self.precision = torch.finfo(target.dtype).eps
        self.history: list[Progress] = []

    def scaled(self) -> Tensor:
        return self.wide / self.scale

    def observe(self, iteration: int, score: float) -> None:
        loss = max(0.0, self.size * self.size + len(self.wide) - 2 * self.scale * score)
        self.history.append(Progress(iteration, time.perf_counter() - self.began, loss))

    def finish(
        self, chain: Chain, point: Sequence[Tensor], converged: bool, iterations: int
    ) -> tuple[list[Tensor], Fit]:
        """Round the blocks to the target's precision, and measure what is then left."""
        point = [blocks.to(self.given) for blocks in point]
        fitted = GSMatrix._from_wiring(chain.written_out([widened(b) for b in point]), chain.wiring)
        error = norm(fitted.dense() - self.wide)
        last = self.history[-1]._replace(loss=error * error)  # the score cancels near zero
        relative = error / self.size if self.size else math.inf
        return point, Fit(converged, relative, iterations, (*self.history[:-1], last))


def fit_pair(
    target: Tensor, layout: Layout, group: str, effort: Effort
) -> tuple[list[Tensor], Fit]:
    """The unique blocks of the two factors, like `target` in dtype and device, and the report."""
    record = _Record(target)
    search = Search(
        Coupling(record.scaled(), layout),
        group in ("SO", "SU"),
        record.precision,
        effort.max_iterations,
        effort.seed,
        lambda iteration, best: record.observe(iteration, best.score),
    )
    starts = effort.starts or (16 if layout.shared or layout.n <= 256 else 4)
    best, converged = search.run(starts, effort.tolerance)
    point = [best.pair[0], best.pair[1].mH]
    return record.finish(chain_of(layout), point, converged, search.iterations)


def fit_chain(target: Tensor, chain: Chain, group: str, effort: Effort) -> tuple[list[Tensor], Fit]:
    """The same for any number of factors."""
    record = _Record(target)
    special, budget = group in ("SO", "SU"), effort.max_iterations
    search = ChainSearch(chain, record.scaled(), special, record.precision, budget, record.observe)
    starts = effort.starts or (16 if len(target) <= 256 else 4)
    point, converged = search.run(starts, effort.tolerance, effort.seed)
    return record.finish(chain, point, converged, search.iterations)
