"""The search behind `nearest`: several starts, then the best one to convergence."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from groupshuffle._factor.search.coupling import Coupling, Pair
from groupshuffle._factor.search.determinants import cancel_determinants
from groupshuffle._factor.search.polishing import (
    Iterate,
    evaluate,
    polishing_iterates,
    score_resolution,
)
from groupshuffle._factor.search.sweeps import polar_sweep, relaxed_sweeps, spectral_iterates
from groupshuffle._kernels.blocks import polar_factor

RELAXED_SWEEPS = 30
SPECTRAL_STEPS = 512
NEAR_EIGENVALUE = 0.8
POLISHING_STEPS = 100  # between two sweeps, which alone can change a block's component
SCREENING_TOLERANCE = 3e-3
SCREENING_STEPS = 40
EXACT = 1e-6  # a relative error below which further starts are pointless


class Search:
    """Maximises a coupling's score for a target of norm sqrt(n).

    `precision` is the machine epsilon of the target as it was given. `observe(iterations, best)`
    is called at every point of the group that the search visits.
    """

    def __init__(
        self,
        coupling: Coupling,
        special: bool,
        precision: float,
        max_iterations: int,
        seed: int,
        observe: Callable[[int, Iterate], None],
    ) -> None:
        self.coupling, self.special, self.observe = coupling, special, observe
        self.max_iterations, self.iterations = max_iterations, 0
        # A gradient this small, for each unit of the target's norm, is rounding error.
        own = 8 * torch.finfo(coupling.dtype).eps * math.sqrt(sum(map(max, coupling.sizes)))
        self.rounding = max(own, precision / 2)
        self.generator = torch.Generator().manual_seed(seed)
        self.best = evaluate(coupling, coupling.identity(), special)
        observe(0, self.best)

    def run(self, starts: int, tolerance: float) -> tuple[Iterate, bool]:
        """Return the best point found, and whether it is stationary to the tolerance."""
        identity = self.best
        for start in range(starts):
            if self._is_exact(self.best) or not self._remaining():
                break
            # Starts of one kind tend to end in the same optimum, so the kinds take turns.
            if start % 2 == 0:
                current = self._relaxed_start(spectral=start == 0)
            else:
                current = identity if start == 1 else self._sweep(self._noise(), self.special)
            self._refine(current, max(tolerance, SCREENING_TOLERANCE), SCREENING_STEPS)
        final = self._refine(self.best, tolerance, self._remaining())
        return final, self._is_stationary(final, tolerance)

    def _noise(self) -> Tensor:
        first = torch.empty(self.coupling.shapes[0], dtype=self.coupling.dtype, device="cpu")
        first = first.normal_(generator=self.generator).to(self.coupling.device)
        return self.coupling.unpadded(lambda b: b, 0, first, padding=0)

    def _relaxed_start(self, spectral: bool) -> Iterate:
        """Fit over O or U, where blocks can change component, and only then fix determinants."""
        first, candidates = self._noise(), []
        if spectral and (close := self._spectral_start(first)):
            candidates.append(self._enter_group(close.pair) if self.special else close)
            if self._is_exact(candidates[0]):
                return candidates[0]
            first = close.pair[0]
        count = max(1, min(RELAXED_SWEEPS, self._remaining() - 1))
        self.iterations += count
        candidates.append(self._enter_group(relaxed_sweeps(self.coupling, first, count)))
        return max(candidates, key=_score)

    def _spectral_start(self, guess: Tensor) -> Iterate | None:
        """Fit a target on or near the manifold over O or U; return None for any other.

        The iterates are rounded at intervals, as for a noisy target the last is not the best.
        """
        # Without sharing a GS target's eigenvalues are 0 and 1, which one step separates.
        patience, limit = (16, SPECTRAL_STEPS) if self.coupling.layout.shared else (2, 2)
        limit, saved = min(limit, self._remaining()), []
        for step, (first, value, residual) in enumerate(spectral_iterates(self.coupling, guess), 1):
            self.iterations += 1
            if step >= patience and value < NEAR_EIGENVALUE:
                return None
            if residual < self.rounding or step >= limit:
                break
            if step >= 4 and step.bit_count() == 1:
                saved.append(first)
        candidates = []
        for blocks in (first, *saved):
            unitary = self.coupling.unpadded(polar_factor, 0, blocks)
            candidates.append(self._sweep(unitary, special=False))
            if self._is_exact(candidates[-1]):
                break
        return max(candidates, key=_score)

    def _enter_group(self, pair: Pair) -> Iterate:
        if self.special:
            pair = cancel_determinants(self.coupling, pair, self.generator)
        return self._sweep(pair[0], self.special)

    def _sweep(self, first: Tensor, special: bool) -> Iterate:
        self.iterations += 1
        current = evaluate(self.coupling, polar_sweep(self.coupling, first, special), special)
        if special == self.special:
            self._visit(current)
        return current

    def _refine(self, current: Iterate, tolerance: float, steps: int) -> Iterate:
        """Alternate sweeps and polishing, until a point is still stationary after a sweep."""
        stop = self.iterations + min(steps, self._remaining())
        while self.iterations < stop:
            if self._is_exact(current) and self._is_stationary(current, tolerance):
                break
            current = self._sweep(current.pair[0], self.special)
            if self._is_stationary(current, tolerance):
                break
            iterates = polishing_iterates(self.coupling, current, self.special)
            for current in itertools.islice(iterates, min(POLISHING_STEPS, stop - self.iterations)):
                self.iterations += 1
                self._visit(current)
                if self._is_stationary(current, tolerance / 2):
                    break
        return current

    def _visit(self, current: Iterate) -> None:
        if current.score >= self.best.score - score_resolution(self.coupling):
            self.best = current
        self.observe(self.iterations, self.best)

    def _remaining(self) -> int:
        return max(0, self.max_iterations - self.iterations)

    def _residual(self, current: Iterate) -> float:
        shortfall = self.coupling.layout.n - current.score - score_resolution(self.coupling)
        return math.sqrt(2 * max(0.0, shortfall))

    def _is_exact(self, current: Iterate) -> bool:
        return self._residual(current) <= EXACT * math.sqrt(self.coupling.layout.n)

    def _is_stationary(self, current: Iterate, tolerance: float) -> bool:
        """The rule of least squares: the residual is normal to the manifold, or it vanishes."""
        floor = self.rounding * math.sqrt(self.coupling.layout.n)
        return float(current.gradient.norm()) <= max(tolerance * self._residual(current), floor)


def _score(iterate: Iterate) -> float:
    return iterate.score
