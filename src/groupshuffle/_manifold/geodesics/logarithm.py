"""The logarithm map.

Where the supports are disjoint it is the block-wise logarithm of aligned factors. With overlap that
is only a first guess, from which we shoot geodesics until one hits the target.
"""

import math
import warnings

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import (
    eye_like,
    polar_factor,
    polish,
    skew,
    spectrum,
    zero_sum,
)
from groupshuffle._kernels.derivatives import may_be_differentiated, values_of
from groupshuffle._layout.permutations import building_constants
from groupshuffle._manifold.geodesics.alignment import align, nearest_factors
from groupshuffle._manifold.geodesics.exponential import block_exp, rotations_along
from groupshuffle._manifold.geodesics.implicit import differentiable_root
from groupshuffle._manifold.geometry import Blocks, Pair, PairGeometry, between, dot

_SEGMENTS = 12
_PATIENCE = 25
_POLISHES = 5
_ROUNDING = 1e-14


def log(geometry: PairGeometry, x: Blocks, y: Blocks) -> Pair:
    precise = torch.promote_types(x[0].dtype, torch.float64)
    turns: Blocks = between(*(geometry.filled(p.to("cpu", precise) for p in z) for z in (x, y)))
    # Blocks may be off the group by far more than the solver's tolerance.
    for _ in range(_POLISHES):
        turns = tuple(map(polish, turns))
    turns = geometry.repair(turns)
    values = tuple(map(values_of, turns))
    if values[0].shape != turns[0].shape:
        raise RuntimeError("log, dist and geodesic search for each pair, so vmap cannot map them")
    with building_constants():
        values = tuple(part.clone() for part in values)  # No longer inference tensors.
        aligned, exhaustive = align(geometry, values)
        v, widest = _block_logs(geometry, aligned)
        if geometry.coupled:
            v = _solve(geometry, aligned, v, far=widest > math.pi / 2)
        if _flat(v).abs().amax() < _ROUNDING:  # So that the distance has gradient 0 at x = y.
            v = tuple(map(torch.zeros_like, v))
    if widest > math.pi / 2 and not exhaustive:
        warnings.warn(
            "x and y are far apart (a block turns by more than π/2): the geodesic found joins "
            "them, but a shorter one may exist",
            stacklevel=3,
        )
    if may_be_differentiated(turns):
        with torch.device("cpu"):
            v = _with_derivatives(geometry, v, turns, values)
    return v[0].to(x[0]), v[1].to(x[1])


def _with_derivatives(geometry: PairGeometry, v: Blocks, turns: Blocks, values: Blocks) -> Blocks:
    """`v`, as the function of `turns` that it is. `values` are those of `turns`."""
    with building_constants():
        # The change to the factors at which the geodesic arrives. Nearby, one and the same will do.
        gauge = between(values, rotations_along(geometry, v))
        halves = tuple(block_exp(part / 2) for part in v)
        root, plain = _flat(v), _flat(values)

    def miss(vector: Tensor, target: Tensor) -> Tensor:
        velocity = geometry.solve(geometry.lower(tuple(map(skew, _unflat(geometry, vector)))))
        aligned = geometry.rotate(_unflat(geometry, target), gauge)
        # What is no tangent vector of smallest norm counts as missed, so the root is unique.
        return _flat(_miss(geometry, aligned, velocity, halves)) + vector - _flat(velocity)

    root = differentiable_root(miss, root, _flat(turns), plain)
    return _unflat(geometry, root)


def _flat(pair: Blocks) -> Tensor:
    joined = torch.cat([part.flatten() for part in pair])
    return torch.cat([joined.real, joined.imag]) if joined.is_complex() else joined


def _unflat(geometry: PairGeometry, vector: Tensor) -> Blocks:
    shapes = geometry.layout.shapes
    if geometry.is_complex:
        real, imaginary = vector.chunk(2)
        vector = real + 1j * imaginary
    parts = vector.split([math.prod(shape) for shape in shapes])
    return tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))


def _miss(geometry: PairGeometry, target: Blocks, v: Blocks, halves: Blocks) -> Pair:
    """By how much the geodesic along `v` overshoots `target`.

    It is the part that is tangent at the target, turned half of the way back: there the derivative
    of the exponential is closest to the identity.
    """
    (miss1, miss2), (half1, half2) = between(target, rotations_along(geometry, v)), halves
    first = skew(geometry.seen_by_first(miss2) @ miss1)
    second = skew(miss2 @ geometry.seen_by_second(miss1))
    return geometry.solve((half1.mH @ first @ half1, half2 @ second @ half2.mH))


def _block_logs(geometry: PairGeometry, turns: Blocks) -> tuple[Blocks, float]:
    """The logarithm of every block, and the largest angle among them."""
    logs, widest = [], 0.0
    for blocks in turns:
        angles, vectors = spectrum(blocks)
        widest = max(widest, float(angles.abs().amax()))
        if geometry.group == "SU":
            angles = zero_sum(angles)
        generator = (vectors * 1j * angles[..., None, :]) @ vectors.mH
        if not geometry.is_complex:
            generator = _real_log(generator, angles, vectors)
        logs.append(skew(generator))
    return geometry.zeroed(logs), widest


def _real_log(generator: Tensor, angles: Tensor, vectors: Tensor) -> Tensor:
    """A half turn has no preferred plane or sense, so the complex logarithm of one is not real."""
    half_turn = angles.abs() > math.pi - 1e-7
    if not half_turn.any():
        return generator.real
    rest = ((vectors * 1j * (angles * ~half_turn)[..., None, :]) @ vectors.mH).real
    reversed_space = ((vectors * half_turn[..., None, :]) @ vectors.mH).real
    seeded = torch.Generator().manual_seed(0)
    planes = skew(torch.randn(rest.shape, dtype=rest.dtype, generator=seeded))
    others = eye_like(rest) - reversed_space
    quarter_turn = polar_factor(reversed_space @ planes @ reversed_space + others) - others
    return rest + math.pi * quarter_turn


def _solve(geometry: PairGeometry, target: Pair, guess: Blocks, far: bool) -> Blocks:
    v = None if far else _shoot(geometry, target, guess, guess)
    if v is None:
        v = _shoot(geometry, target, _straighten(geometry, guess), guess)
    if v is None:
        raise RuntimeError(
            "no geodesic from x to y was found: they are close to where many geodesics cross, as "
            "happens near a rotation by π. Go through a point between them."
        )
    return v


def _shoot(geometry: PairGeometry, target: Pair, v: Blocks, chord: Blocks) -> Blocks | None:
    """Adjust `v` until its geodesic ends at `target`, by Anderson's acceleration."""
    halves = tuple(block_exp(part / 2) for part in chord)

    def velocity(vector: Tensor) -> Blocks:
        return tuple(map(skew, _unflat(geometry, vector)))

    def correction(vector: Tensor) -> Tensor:
        return -_flat(_miss(geometry, target, velocity(vector), halves))

    points = [_flat(geometry.solve(geometry.lower(v)))]
    steps = [correction(points[0])]
    errors = []
    for _ in range(300):
        errors.append(float(steps[-1].abs().amax()))
        stalled = len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors)
        slowed = len(errors) > 1 and 5e-12 > errors[-1] > errors[-2] / 2
        if errors[-1] < 1e-13 or slowed or stalled:
            break
        move = steps[-1]
        if len(points) > 1:
            moved, changed = (torch.stack(history, 1).diff() for history in (points, steps))
            scale = changed.norm(dim=0).clamp(min=1e-300)
            weights = torch.linalg.lstsq(changed / scale, move[:, None], 1e-10, driver="gelsd")[0]
            move = move - (moved + changed) @ (weights[:, 0] / scale)
        move = move * (0.5 / move.abs().amax().clamp(min=0.5))
        points = [*points[-40:], points[-1] + move]
        steps = [*steps[-40:], correction(points[-1])]
    miss = nearest_factors(
        geometry, between(target, rotations_along(geometry, velocity(points[-1])))
    )
    if max(float((part - eye_like(part)).abs().amax()) for part in miss) > 1e-9:
        return None
    return geometry.solve(geometry.lower(velocity(points[-1])))


def _straighten(geometry: PairGeometry, chord: Blocks) -> Blocks:
    """Pull the block-wise path taut, and return its initial velocity."""
    times = torch.linspace(0, 1, _SEGMENTS + 1, dtype=torch.float64).view(-1, 1, 1, 1)
    path = tuple(block_exp(times * part) for part in chord)
    offsets = [torch.zeros_like(part).requires_grad_() for part in path]
    inner = (times > 0) & (times < 1)
    weights = (geometry.layout.overlap.copies1, geometry.layout.overlap.copies2)

    def segments() -> Pair:
        generators = (
            skew(part) * inner / copies[:, None, None].double().sqrt()
            for part, copies in zip(offsets, weights, strict=True)
        )
        allowed = map(geometry.restrict, generators, geometry.paddings)
        nodes = geometry.rotate(path, tuple(map(block_exp, allowed)))
        return between(tuple(p[:-1] for p in nodes), tuple(p[1:] for p in nodes))

    def energy() -> Tensor:
        """The sum of ‖A_i − A_{i+1}‖² / 2."""
        optimizer.zero_grad()
        first, second = segments()
        total = (geometry.layout.n - dot(second.mH, geometry.seen_by_second(first))).sum()
        total.backward()
        return total

    optimizer = torch.optim.LBFGS(
        offsets, max_iter=400, history_size=20, tolerance_grad=1e-5, line_search_fn="strong_wolfe"
    )
    optimizer.step(energy)
    logs, _ = _block_logs(geometry, tuple(part[0] for part in segments()))
    return tuple(part * _SEGMENTS for part in logs)
