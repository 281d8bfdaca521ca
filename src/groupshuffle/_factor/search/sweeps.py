"""Closed-form steps: with one factor fixed, the best other factor is a block-wise polar factor."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from groupshuffle._factor.search.coupling import Coupling, Pair, dot
from groupshuffle._kernels.blocks import eye_like, frobenius, polish

BISECTIONS = 55
NEWTON_SCHULZ_GAINS = (1.35, 1.15)
MOMENTUM = 0.5
POLISHES = 7
SETTLED = 1e-8  # one more polish squares this error


def best_blocks(pull: Tensor, special: bool) -> Tensor:
    """Maximise Re <pull, B> over unitary blocks, of determinant one if `special`."""
    if special and pull.is_complex():
        return _best_blocks_by_svd(pull, special)
    # Products settle well-conditioned blocks several times as fast as an SVD does.
    blocks = _roughly_unitary(pull)
    for _ in range(POLISHES):
        blocks = polish(blocks)
    unsettled = frobenius(blocks.mH @ blocks - eye_like(blocks)).flatten() > SETTLED
    if special:
        unsettled |= torch.linalg.slogdet(blocks).sign < 0
    blocks = polish(blocks)
    blocks[unsettled] = _best_blocks_by_svd(pull[unsettled], special)
    return blocks


def _best_blocks_by_svd(pull: Tensor, special: bool) -> Tensor:
    left, values, right = torch.linalg.svd(pull)
    blocks: Tensor = left @ right
    if not special:
        return blocks
    determinant = torch.linalg.slogdet(blocks).sign
    if pull.is_complex():
        turns = torch.exp(-1j * _spread_angle(values, determinant.angle()))
    else:
        turns = torch.ones_like(values)
        turns[:, -1] = determinant
    blocks = (left * turns[:, None]) @ right
    return blocks


def _spread_angle(values: Tensor, angle: Tensor) -> Tensor:
    """Maximise sum(s_i cos t_i) subject to sum(t_i) = angle, for descending s.

    At the optimum all s_i sin t_i are equal, which leaves the last angle to find by bisection.
    """
    ratios = (values[:, -1:] / values[:, :-1]).nan_to_num(0.0)
    goal = angle.abs()[:, None]
    low, high = torch.zeros_like(goal), goal
    for _ in range(BISECTIONS):
        last = (low + high) / 2
        others = (ratios * last.sin()).asin()
        over = others.sum(1, keepdim=True) + last > goal
        low, high = low.where(over, last), last.where(over, high)
    return torch.cat([others, goal - others.sum(1, keepdim=True)], 1) * angle.sign()[:, None]


def polar_sweep(coupling: Coupling, first: Tensor, special: bool) -> Pair:
    """Solve for B2 given B1, then for B1. Without sharing, this recovers a GS target at once."""
    solve = functools.partial(best_blocks, special=special)
    second = coupling.unpadded(solve, 1, coupling.pull(1, first))
    return coupling.unpadded(solve, 0, coupling.pull(0, second)), second


def relaxed_sweeps(coupling: Coupling, first: Tensor, count: int) -> Pair:
    """Improve on B1 by sweeps with momentum, in single precision, with roughly unitary blocks.

    They need no SVD, and their slack lets them pass poor local optima.
    """
    single = coupling.in_single_precision()
    ahead = _roughly_unitary(first.to(single.dtype))
    blocks = {0: ahead}
    for side in (1, 0) * count:
        new = _roughly_unitary(single.pull(side, ahead))
        ahead, blocks[side] = torch.lerp(blocks.get(side, new), new, 1 + MOMENTUM), new
    first, second = (
        coupling.unpadded(lambda b: b, side, blocks[side].to(coupling.dtype)) for side in (0, 1)
    )
    return first, second


def _roughly_unitary(blocks: Tensor) -> Tensor:
    """Two quintic Newton-Schulz steps, overshooting a little so that small values grow faster."""
    blocks = blocks / frobenius(blocks).clamp_min(1e-15)
    for step, gain in enumerate(NEWTON_SCHULZ_GAINS):
        gram = blocks @ blocks.mH
        square = gram @ gram
        # The fourth root of the norm of `square` is a close upper bound on the spectral norm.
        scale = gain if step else gain * frobenius(square).clamp_min(1e-12) ** -0.25
        polynomial = square * (3 / 8 * scale**5) - gram * (10 / 8 * scale**3)
        blocks = torch.baddbmm(blocks * (15 / 8 * scale), polynomial, blocks)
    return blocks


def spectral_iterates(coupling: Coupling, first: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    """Yield (B1, eigenvalue, residual) on the way to the score's top singular space, by LOPCG.

    Sweeps can stall under sharing. But for a GS target, B2^H T = P B1 is *linear* in the pair,
    and its solutions are that singular space, with eigenvalue 1. They are the true factors times
    an algebra that is closed under adjoints, so the polar factor of a generic one is exact.
    """
    root = coupling.copies[0].sqrt()

    def operator(x: Tensor) -> Tensor:
        return coupling.pull(0, coupling.pull(1, x / root) / coupling.copies[1]) / root

    # Each vector is stacked on its image under the operator.
    x = first / first.norm()
    current, previous = torch.stack([x, operator(x)]), None
    while True:
        x, image = current
        value = dot(x, image)
        residual = image - value * x
        size = float(residual.norm())
        yield x, value, size
        if size == 0:
            return
        basis = [current]
        for candidate in (torch.stack([residual, operator(residual)]), previous):
            if candidate is None:
                continue
            length = candidate[0].norm()
            for known in basis * 2:  # orthogonalising twice is enough
                candidate = candidate - dot(known[0], candidate[0]) * known
            if candidate[0].norm() > 1e-6 * length:
                basis.append(candidate / candidate[0].norm())
        if len(basis) == 1:
            return
        reduced = [[dot(a[0], b[1]) for b in basis] for a in basis]
        top = torch.linalg.eigh(x.real.new_tensor(reduced)).eigenvectors[:, -1]
        previous = torch.tensordot(top[1:].to(x), torch.stack(basis[1:]), 1)
        current = float(top[0]) * current + previous
