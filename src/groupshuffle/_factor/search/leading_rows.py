"""The first rows of a GS-orthogonal matrix, and a fit of them, with nothing of size n × n."""

from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._factor.inputs import norm, widened
from groupshuffle._kernels.blocks import polar_factor
from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle._kernels.product import product
from groupshuffle._layout import Layout
from groupshuffle._manifold.groups import random_blocks

_MOST_SWEEPS = 12
_LEAST_GAIN = 1e-3  # The share of the error that a sweep must remove for another to follow.
_INERTIA = 1e-10  # Keeps what the target leaves open at its random start.


def leading_rows(layout: Layout, point: Sequence[Tensor], count: int) -> Tensor:
    """A[:count]."""
    first, second = point
    picks = torch.eye(count, layout.n, dtype=widen(first).dtype, device=first.device)
    with full_precision(first.device):
        return product(picks, first, second, layout, adjoint=True).conj()


def fit_leading_rows(layout: Layout, target: Tensor) -> list[Tensor]:
    """Orthogonal or unitary blocks whose leading rows are near `target`, and like it in dtype.

    The rows have a fixed norm, so the distance falls as their inner product with the target
    grows. That is linear in each factor, and greatest at the polar factor of its gradient. Without
    sharing, two sweeps recover the rows of a GS matrix. Any other target gets a few more, which
    stop short of a local optimum. torch's global generator is not used.
    """
    with torch.inference_mode(False), torch.no_grad():
        size = norm(target) / len(target) ** 0.5
        target = (target / (size or 1)).contiguous()
        generator, group = torch.Generator().manual_seed(0), "U" if target.is_complex() else "O"
        point = [
            random_blocks(shape, group, target.dtype, target.device, generator, padding)
            for shape, padding in zip(layout.shapes, layout.paddings, strict=True)
        ]
        before = float("inf")
        for _ in range(_MOST_SWEEPS):
            point[0], error = _best_factor(layout, target, point, 0)
            point[1], _ = _best_factor(layout, target, point, 1)
            if error >= before * (1 - _LEAST_GAIN):
                break
            before = error
        return point


def _best_factor(
    layout: Layout, target: Tensor, point: Sequence[Tensor], side: int
) -> tuple[Tensor, float]:
    """The best blocks for one side given the other, and the error at `point`."""
    point = [blocks.detach().requires_grad_(i == side) for i, blocks in enumerate(point)]
    with torch.enable_grad(), full_precision(target.device):
        rows = leading_rows(layout, point, len(target))
        (pull,) = torch.autograd.grad(rows, point[side], target)
    pull, padding = widened(pull) + _INERTIA * widened(point[side]), layout.paddings[side]
    if padding is None:
        blocks = polar_factor(pull)
    else:
        blocks = padding.filled(polar_factor(padding.filled(pull)))
    return blocks.to(target).contiguous(), norm(rows - target)
