"""The search behind `nearest` for any number of factors, on the product of the block groups.

It maximises the score Re <T, A>, which is linear in each factor. So with the others fixed, the
best factor is a block-wise polar factor; L-BFGS takes over where such sweeps are slow.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._factor.chains.peeling import diagonal_blocks, peeled, with_determinants_moved
from groupshuffle._factor.search.coupling import dot
from groupshuffle._factor.search.polishing import BACKTRACKS, MEMORY, quasi_newton_direction
from groupshuffle._factor.search.starts import EXACT, SCREENING_TOLERANCE
from groupshuffle._factor.search.sweeps import best_blocks
from groupshuffle._kernels.blocks import eye_like, rotation, skew, traceless, unit_determinant
from groupshuffle._layout.padding import unpadded
from groupshuffle._manifold.groups import random_blocks

OPENING_SWEEPS = 20
SCREENING_STEPS = 60
STEPS_BETWEEN_SWEEPS = 50  # Only a sweep can change a block's component.


class Visited(NamedTuple):
    """A point, its score, and the score's gradient in the Lie algebras as one vector."""

    point: list[Tensor]
    score: float
    gradient: Tensor


class ChainSearch:
    """For a target of norm sqrt(n). The arguments are those of the two-factor `Search`."""

    def __init__(
        self,
        chain: Chain,
        target: Tensor,
        special: bool,
        precision: float,
        max_iterations: int,
        observe: Callable[[int, float], None],
    ) -> None:
        self.chain, self.target, self.special, self.observe = chain, target, special, observe
        self.max_iterations, self.iterations = max_iterations, 0
        self.n, eps = len(target), torch.finfo(target.dtype).eps
        self.resolution = 64 * self.n * eps
        self.rounding = max(8 * eps * math.sqrt(sum(s[1] for s in chain.shapes)), precision / 2)
        self.permutations = [sigma.to(target.device) for sigma in chain.wiring.permutations]
        self.gathers = [sigma.argsort() for sigma in self.permutations]
        copies = (chain.copies(index) for index in range(len(chain.shapes)))
        self.roots = [target.real.new_tensor(own).sqrt()[:, None, None] for own in copies]
        self.identity = [eye_like(target.new_empty(s)).expand(s) for s in chain.shapes]
        self.best = self._evaluate(self.identity)
        observe(0, self.best.score)

    def run(self, starts: int, tolerance: float, seed: int) -> tuple[list[Tensor], bool]:
        """Return the best point found, and whether it is stationary to the tolerance."""
        for _, point in zip(range(starts), self._starts(seed), strict=False):
            self._refine(self._opened(point), max(tolerance, SCREENING_TOLERANCE), SCREENING_STEPS)
            exact = self._residual(self.best) <= EXACT * math.sqrt(self.n)
            if exact or self.iterations >= self.max_iterations:
                break
        final = self._refine(self.best, tolerance, self.max_iterations)
        return final.point, self._is_stationary(final, tolerance)

    def _starts(self, seed: int) -> Iterator[list[Tensor]]:
        yield peeled(self.chain, self.target)
        yield self.identity
        yield [blocks.mT for blocks in reversed(peeled(self.chain.transposed, self.target.mT))]
        generator, like = torch.Generator().manual_seed(seed), self.target
        while True:
            pairs = zip(self.chain.shapes, self.chain.paddings, strict=True)
            yield [random_blocks(s, "O", like.dtype, like.device, generator, p) for s, p in pairs]

    def _opened(self, point: list[Tensor]) -> Visited:
        """Sweep over O or U, where blocks can change component, and only then fix determinants."""
        score = -math.inf
        for _ in range(min(OPENING_SWEEPS, self.max_iterations - self.iterations - 1)):
            before, (point, score) = score, self._sweep(point, special=False)
            if score - before <= self.resolution:
                break
        if self.special:
            point = with_determinants_moved(self.chain, point)
        return self._visit(self._evaluate(self._sweep(point, self.special)[0]))

    def _refine(self, current: Visited, tolerance: float, steps: int) -> Visited:
        stop = min(self.iterations + steps, self.max_iterations)
        memory: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=MEMORY)
        while self.iterations < stop and not self._is_stationary(current, tolerance):
            trial = self._line_search(current, quasi_newton_direction(current.gradient, memory))
            if trial is None or self.iterations % STEPS_BETWEEN_SWEEPS == 0:
                memory.clear()
                current = self._evaluate(self._sweep(current.point, self.special)[0])
            else:
                self.iterations += 1
                step, change = trial[0], current.gradient - trial[1].gradient
                if dot(step, change) > 1e-10 * float(step.norm() * change.norm()):
                    memory.append((step, change, dot(step, change)))
                current = trial[1]
            self._visit(current)
        return current

    def _line_search(self, current: Visited, step: Tensor) -> tuple[Tensor, Visited] | None:
        step = step / max(1.0, float(step.abs().max()))
        for _ in range(BACKTRACKS):
            parts, moved = step.split([blocks.numel() for blocks in current.point]), []
            factors = zip(parts, current.point, self.roots, self.chain.paddings, strict=True)
            for part, blocks, root, padding in factors:
                turn = rotation(part.reshape_as(blocks) / root, "cayley", inspect_norm=True)
                is_su = self.special and turn.is_complex()
                moved.append((unit_determinant(turn, padding) if is_su else turn) @ blocks)
            trial = self._evaluate(moved)
            if trial.score - current.score >= 1e-4 * dot(step, current.gradient) - self.resolution:
                return step, trial
            step = step / 3
        return None

    def _pulls(self, point: Sequence[Tensor]) -> Iterator[Tensor]:
        """For each factor B, the G with score Re <G, B>. Meanwhile B may be replaced in `point`.

        With A = L·B·R, G is the diagonal blocks of Lᴴ·T·Rᴴ, which one pass carries along.
        """
        times = self.chain.times
        # Row permutations are cheap, so the right side is worked on through a transpose.
        seen = self.target[self.permutations[-1]]
        for index in range(len(point) - 1, 0, -1):
            seen = times(index, point[index].mH, seen)[self.permutations[index]]
        seen = seen.T[self.gathers[0]].T
        for index in range(len(point)):
            if index:
                gather = self.gathers[index]
                seen = times(index - 1, point[index - 1].conj(), seen.T)[gather].T
                seen = times(index, point[index], seen[gather])
            yield diagonal_blocks(self.chain, index, seen)

    def _sweep(self, point: Sequence[Tensor], special: bool) -> tuple[list[Tensor], float]:
        self.iterations += 1
        point = list(point)
        for index, pull in enumerate(self._pulls(point)):
            best = partial(best_blocks, special=special)
            point[index] = unpadded(best, pull, self.chain.paddings[index])
        return point, dot(pull, point[-1])

    def _evaluate(self, point: list[Tensor]) -> Visited:
        parts = []
        factors = zip(self._pulls(point), point, self.roots, self.chain.paddings, strict=True)
        for pull, blocks, root, padding in factors:
            part = skew(pull @ blocks.mH) / root
            parts.append((traceless(part, padding) if self.special else part).flatten())
        return Visited(point, dot(pull, blocks), torch.cat(parts))

    def _visit(self, current: Visited) -> Visited:
        if current.score >= self.best.score - self.resolution:
            self.best = current
        self.observe(self.iterations, self.best.score)
        return current

    def _residual(self, current: Visited) -> float:
        return math.sqrt(2 * max(0.0, self.n - current.score - self.resolution))

    def _is_stationary(self, current: Visited, tolerance: float) -> bool:
        limit = max(tolerance * self._residual(current), self.rounding * math.sqrt(self.n))
        return float(current.gradient.norm()) <= limit
