"""The layer nearest to a dense matrix."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from groupshuffle._factor.approximation import Effort, Fit, fit_pair
from groupshuffle._factor.inputs import as_matrix, refuse_func_transforms
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import BlockSize, Indices, Share, positive_int
from groupshuffle._modules.orthogonal import GSOrthogonal


class FittedOrthogonal(GSOrthogonal):
    """A GSOrthogonal with the report of the fit that made it."""

    fit: Fit


def nearest(
    target: Any,
    block_size: BlockSize,
    group: str = "O",
    share: Share = None,
    permutation: Indices | None = None,
    perm_in: Indices | None = None,
    perm_out: Indices | None = None,
    retraction: str = "cayley",
    *,
    starts: int | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 5000,
    seed: int = 0,
) -> FittedOrthogonal:
    """Return a GSOrthogonal layer whose A minimises the Frobenius norm of A - target.

    A target on the manifold is recovered to rounding error. For any other the result is the best
    of a few local optima, found by block-wise polar steps and Riemannian L-BFGS in double
    precision. The layer has the target's precision and device. Its attribute `fit` holds
    `converged`, `relative_error`, `iterations` and `history`; a RuntimeWarning also tells of a
    fit that did not converge.

    Args:
        target: A square tensor or NumPy array.
        block_size: It and the arguments up to `retraction` are those of `GSManifold`.
        starts: How many starting points to compare, unless one gives an exact fit. By default
            4, or 16 with sharing or up to n = 256, where they are cheap and differ more.
        tolerance: Stop once the gradient's norm is at most this fraction of the residual's.
        max_iterations: The budget for all starts together. A start under way is completed.
        seed: Fixes the starts; torch's global generator is not used.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> M = gs.GSManifold(24, (6, 8), share="b1")
        >>> layer = gs.nearest(M.dense(M.random(dtype=torch.float64)), (6, 8), share="b1")
        >>> layer.fit.converged, layer.fit.relative_error < 1e-12
        (True, True)
    """
    refuse_func_transforms("nearest", [target] if isinstance(target, torch.Tensor) else [])
    matrix = as_matrix(target, "target", square=True)
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}")
    starts = None if starts is None else positive_int(starts, "starts")
    effort = Effort(starts, tolerance, positive_int(max_iterations, "max_iterations"), seed)
    if group in ("U", "SU"):
        matrix = matrix.to(matrix.dtype.to_complex())
    elif matrix.is_complex() and group in ("O", "SO"):
        raise ValueError(f"target is complex, so group must be 'U' or 'SU', not {group!r}")
    # Blocks are made outside inference mode, so that the layer can be trained afterwards.
    with torch.inference_mode(False), torch.no_grad(), full_precision(matrix.device):
        structure = (block_size, group, share, permutation, perm_in, perm_out, retraction)
        layer = FittedOrthogonal(len(matrix), *structure, dtype=matrix.dtype, device=matrix.device)
        point, layer.fit = fit_pair(matrix, layer.manifold.layout, group, effort)
        layer.set_point(point)
    if not layer.fit.converged:
        warnings.warn(
            f"nearest did not converge in {layer.fit.iterations} iterations and returns the best "
            "point found; raise max_iterations or tolerance",
            RuntimeWarning,
            stacklevel=2,
        )
    return layer
