"""The nearest GS-orthogonal matrix to a target."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch

from groupshuffle._factor.inputs import as_matrix, norm, widened
from groupshuffle._factor.search.coupling import Coupling
from groupshuffle._factor.search.polishing import Iterate
from groupshuffle._factor.search.starts import Search
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import BlockSize, Indices, Share, positive_int
from groupshuffle._modules.orthogonal import GSOrthogonal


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
    began = time.perf_counter()
    matrix = as_matrix(target, "target", square=True)
    max_iterations = positive_int(max_iterations, "max_iterations")
    if not 0 <= tolerance < math.inf:
        raise ValueError(f"tolerance must be finite and not negative, got {tolerance}")
    if group in ("U", "SU"):
        matrix = matrix.to(matrix.dtype.to_complex())
    elif matrix.is_complex() and group in ("O", "SO"):
        raise ValueError(f"target is complex, so group must be 'U' or 'SU', not {group!r}")
    n = len(matrix)
    # Blocks are made outside inference mode, so that the layer can be trained afterwards.
    with torch.inference_mode(False), torch.no_grad(), full_precision(matrix.device):
        structure = (block_size, group, share, permutation, perm_in, perm_out, retraction)
        layer = FittedOrthogonal(n, *structure, dtype=matrix.dtype, device=matrix.device)
        layout = layer.manifold.layout
        usual_starts = 16 if layout.shared or n <= 256 else 4
        starts = usual_starts if starts is None else positive_int(starts, "starts")
        matrix = widened(matrix)
        size = norm(matrix)
        scale = size / math.sqrt(n) or 1.0
        history = []

        def observe(iteration: int, best: Iterate) -> None:
            loss = max(0.0, size * size + n - 2 * scale * best.score)
            history.append(Progress(iteration, time.perf_counter() - began, loss))

        coupling = Coupling(matrix / scale, layout)
        precision = torch.finfo(layer.b1.dtype).eps
        search = Search(coupling, group in ("SO", "SU"), precision, max_iterations, seed, observe)
        best, converged = search.run(starts, tolerance)
        layer.set_point([best.pair[0].to(layer.b1), best.pair[1].mH.to(layer.b2)])
        error = norm(layer.manifold.dense([widened(blocks) for blocks in layer.point]) - matrix)
    history[-1] = history[-1]._replace(loss=error * error)  # the score cancels near zero
    layer.fit = Fit(
        converged, error / size if size else math.inf, search.iterations, tuple(history)
    )
    if not converged:
        warnings.warn(
            f"nearest did not converge in {search.iterations} iterations and returns the best "
            "point found; raise max_iterations or tolerance",
            RuntimeWarning,
            stacklevel=2,
        )
    return layer
