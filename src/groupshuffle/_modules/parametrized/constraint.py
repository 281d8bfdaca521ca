"""The parametrization: it forms a weight from GS layers, and fits them to a given one."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle._factor.inputs import as_matrix, norm, refuse_func_transforms
from groupshuffle._factor.search.leading_rows import fit_leading_rows, leading_rows
from groupshuffle._kernels.precision import full_precision
from groupshuffle._modules.semi_orthogonal import GSSemiOrthogonal

_ROUNDING = 1e-4  # A relative error up to this, or to the dtype's epsilon, counts as none.
_PROBED_ROWS = 8


class GSConstraint(nn.Module):
    """The parametrization. Its layers own the blocks, so torch holds no `original` for it."""

    def __init__(self, layers: Sequence[GSSemiOrthogonal], shape: torch.Size, name: str) -> None:
        super().__init__()
        self.matrices: Any = nn.ModuleList(layers)
        self.shape, self.name = tuple(shape), name
        self.relative_error: float | None = None  # Of the start, or of the last assignment.
        self.is_registered = False

    def forward(self) -> Tensor:
        first, *others = [layer.weight for layer in self.matrices]
        return (torch.cat([first, *others]) if others else first).view(self.shape)

    @torch.no_grad()
    def start_from(self, weight: Tensor, fit: bool) -> None:
        if not fit:  # The old weight may be uninitialised memory, so nothing is asked of it.
            wide = torch.promote_types(weight.dtype, torch.float32)
            self.relative_error = _relative_error([self().to(wide)], [weight.to(wide)])
            return
        targets = self._targets(weight)
        # Orthogonalising is expected to move other weights, but torch would have kept these.
        self._fit(targets, weight.dtype, warn=all(map(_seems_orthonormal, targets)))

    def right_inverse(self, value: Tensor) -> tuple[()]:
        if self.is_registered:  # Registration calls this too, after the start has been set.
            self._fit(self._targets(value), value.dtype, warn=True)
        return ()

    def extra_repr(self) -> str:
        return "" if self.relative_error is None else f"relative_error={self.relative_error:.3g}"

    def _targets(self, value: Tensor) -> list[Tensor]:
        """What the leading rows of each layer's A should be."""
        if not isinstance(value, Tensor):
            raise TypeError(f"{self.name} must be a tensor, got {type(value).__name__}")
        if value.shape != self.shape:
            raise ValueError(f"{self.name} must have shape {self.shape}, got {tuple(value.shape)}")
        refuse_func_transforms(f"fitting {self.name}", [value])
        layer = self.matrices[0]
        like = layer.point[0]
        if value.is_complex() and not like.is_complex():
            raise TypeError(f"{self.name} is real, and cannot take a complex value")
        if value.is_meta or like.is_meta:
            raise ValueError(f"cannot fit {self.name} on the meta device; call to_empty first")
        rows = value.reshape(-1, layer.in_features).to(like.device, like.dtype)
        parts = as_matrix(rows, self.name).split(layer.out_features)
        return [part.mH if layer._is_tall else part for part in parts]

    def _fit(self, targets: Sequence[Tensor], given: torch.dtype, warn: bool) -> None:
        layout = self.matrices[0].manifold.layout
        points = [fit_leading_rows(layout, target) for target in targets]
        fitted = [leading_rows(layout, point, len(targets[0])) for point in points]
        error = _relative_error(fitted, targets)
        epsilon = torch.finfo(given).eps if given.is_floating_point else 0
        if warn and error > max(_ROUNDING, epsilon):
            warnings.warn(
                f"{self.name} cannot keep this value, which is not a GS matrix with these blocks, "
                f"and takes a fit at a relative error of {error:.3g}. Larger blocks come nearer; "
                f"block_size={layout.n} holds any orthonormal rows or columns",
                stacklevel=5,
            )
        for layer, point in zip(self.matrices, points, strict=True):
            layer.set_point(point)
        self.relative_error = error


def _relative_error(values: Sequence[Tensor], targets: Sequence[Tensor]) -> float:
    size = math.hypot(*map(norm, targets))
    error = math.hypot(*(norm(a - b) for a, b in zip(values, targets, strict=True)))
    return error / size if size else math.inf


def _seems_orthonormal(rows: Tensor) -> bool:
    with full_precision(rows.device):
        products = rows[:_PROBED_ROWS] @ rows.mH
    products.diagonal().sub_(1)
    return bool(products.abs().max() < 1e-2)
