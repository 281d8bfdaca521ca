"""Riemannian L-BFGS on the product of the block groups, for where sweeps converge slowly."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.search.coupling import Coupling, Pair, dot
from groupshuffle._kernels.blocks import rotation, skew, traceless, unit_determinant

MEMORY = 8
BACKTRACKS = 12


class Iterate(NamedTuple):
    """A point, its score, and the score's gradient in the Lie algebra as one vector."""

    pair: Pair
    score: float
    gradient: Tensor


def evaluate(coupling: Coupling, pair: Pair, special: bool) -> Iterate:
    """Score a point. Shared blocks are weighted so that the gradient's norm is the ambient one."""
    parts = []
    for side, blocks in enumerate(pair):
        pull = coupling.pull(side, pair[1 - side])
        part = skew(pull @ blocks.mH) / coupling.copies[side].sqrt()
        if special and part.is_complex():
            part = coupling.unpadded(traceless, side, part, padding=0)
        parts.append(part.flatten())
    return Iterate(pair, dot(pull, blocks), torch.cat(parts))


def score_resolution(coupling: Coupling) -> float:
    """Scores closer than this differ only by rounding, for a target of norm sqrt(n)."""
    return 64 * coupling.layout.n * torch.finfo(coupling.dtype).eps


def polishing_iterates(coupling: Coupling, current: Iterate, special: bool) -> Iterator[Iterate]:
    """Yield ever better points, until the line search finds none."""
    memory: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=MEMORY)
    while True:
        step = quasi_newton_direction(current.gradient, memory)
        step = step / max(1.0, float(step.abs().max()))
        for _ in range(BACKTRACKS):
            trial = evaluate(coupling, _rotated(coupling, current.pair, step, special), special)
            wanted = 1e-4 * dot(step, current.gradient) - score_resolution(coupling)
            if trial.score - current.score >= wanted:
                break
            step = step / 3
        else:
            return
        change = current.gradient - trial.gradient
        curvature = dot(step, change)
        if curvature > 1e-10 * float(step.norm() * change.norm()):
            memory.append((step, change, curvature))
        current = trial
        yield current


def quasi_newton_direction(gradient: Tensor, memory: deque[tuple[Tensor, Tensor, float]]) -> Tensor:
    direction, weights = gradient.clone(), []
    for step, change, curvature in reversed(memory):
        weights.append(dot(step, direction) / curvature)
        direction.sub_(change, alpha=weights[-1])
    if memory:
        _, change, curvature = memory[-1]
        direction *= curvature / dot(change, change)
    for step, change, curvature in memory:
        direction.add_(step, alpha=weights.pop() - dot(change, direction) / curvature)
    return direction


def _rotated(coupling: Coupling, pair: Pair, step: Tensor, special: bool) -> Pair:
    parts = step.split([math.prod(shape) for shape in coupling.shapes])
    moved = []
    for side, (part, blocks, copies) in enumerate(zip(parts, pair, coupling.copies, strict=True)):
        turn = rotation(part.reshape_as(blocks) / copies.sqrt(), "cayley", inspect_norm=True)
        if special and turn.is_complex():
            turn = coupling.unpadded(unit_determinant, side, turn)
        moved.append(turn @ blocks)
    return moved[0], moved[1]
