"""The exponential map."""

import math

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import eye_like, frobenius, longest_step, skew
from groupshuffle._kernels.derivatives import values_of
from groupshuffle._manifold.geometry import Blocks, Pair, PairGeometry

_ORDER = 24
_TOLERANCE = 1e-14
_MOST_STEPS = 1000


def block_exp(generator: Tensor) -> Tensor:
    return torch.linalg.matrix_exp(generator.contiguous())


def _largest(tensor: Tensor) -> float:
    return float(values_of(tensor.detach().abs().amax()).amax())


def exp(geometry: PairGeometry, x: Blocks, v: Blocks) -> Pair:
    v = geometry.zeroed(v)
    # Written so that NaN fails too.
    if not all(_largest(frobenius(part.detach())) <= longest_step(torch.float64) for part in v):
        raise ValueError("v is not finite, or too long for exp to be accurate; use retract")
    precise = torch.promote_types(x[0].dtype, torch.float64)
    turns = rotations_along(geometry, tuple(skew(part).to(precise) for part in v))
    first, second = geometry.repair(geometry.rotate(x, tuple(t.to(x[0].dtype) for t in turns)))
    return first, second


def rotations_along(geometry: PairGeometry, v: Blocks) -> Blocks:
    """How the geodesic with velocity `v` turns each factor by time 1, from whichever point."""
    if not geometry.coupled:
        return tuple(map(block_exp, v))
    if geometry.layout.shared or geometry.group == "SU":
        return _integrate(geometry, v)
    # e^{Z2}·e^{−H}·e^{Z1}. Each factor takes half of e^{−H}, which keeps both near the identity.
    whole1, whole2 = geometry.lower(v)
    common2 = geometry.seen_by_second(whole1)
    common1 = geometry.seen_by_first(whole2)
    return block_exp(-common1 / 2) @ block_exp(whole1), block_exp(whole2) @ block_exp(-common2 / 2)


def _integrate(geometry: PairGeometry, v: Blocks) -> Blocks:
    """Solve the geodesic equation by Taylor series."""
    momentum: Blocks = geometry.lower(v)
    turns = tuple(eye_like(part) for part in momentum)
    remaining = 1.0
    for _ in range(_MOST_STEPS):
        momenta, rotations = _taylor_series(geometry, momentum)
        tail = max(_largest(part[-2:]) for part in (*momenta, *rotations))
        if not math.isfinite(tail):
            break
        span = min(remaining, (_TOLERANCE / max(tail, _TOLERANCE)) ** (1 / (_ORDER - 1)))
        powers = span ** torch.arange(len(momenta[0]), dtype=torch.float64, device=v[0].device)
        momentum, step = (
            tuple((part.movedim(0, -1) * powers).sum(-1) for part in series)
            for series in (momenta, rotations)
        )
        turns = geometry.rotate(turns, step)
        remaining -= span
        if remaining <= 0:
            return turns
    raise ValueError("v is too long to integrate; shorten it, or use retract")


def _taylor_series(geometry: PairGeometry, momentum: Blocks) -> tuple[Blocks, Blocks]:
    """The coefficients in t, along the first axis, of the momenta and of the rotations.

    Turning either factor is an isometry, so with m = lower(v) a geodesic obeys m1' = [Ω1, m1] and
    m2' = [m2, C2], while R1' = Ω1·R1 and R2' = R2·C2. Every right side is a product of two series.
    """
    momenta = tuple(part[None] for part in momentum)
    rotations = tuple(eye_like(part).expand_as(part) for part in momenta)
    velocities = tuple(part[:0] for part in momenta)  # Highest order first.
    for order in range(1, _ORDER + 1):
        newest = geometry.solve(tuple(part[-1:] for part in momenta))
        velocities = tuple(map(torch.cat, zip(newest, velocities, strict=True)))
        brackets = [2 * skew(part.sum(0)) for part in geometry.rotate(momenta, velocities)]
        products = [part.sum(0) for part in geometry.rotate(rotations, velocities)]
        momenta, rotations = (
            tuple(torch.cat([old, new[None] / order]) for old, new in zip(*pair, strict=True))
            for pair in ((momenta, brackets), (rotations, products))
        )
        # Three orders after the values have converged, so have their first two derivatives.
        if order > 3 and all(_largest(part[-4]) < _TOLERANCE for part in (*rotations, *momenta)):
            break
    return momenta, rotations
