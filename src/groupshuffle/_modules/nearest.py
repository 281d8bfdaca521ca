"""The layer nearest to a dense matrix."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch

from groupshuffle._factor.inputs import as_matrix, refuse_func_transforms
from groupshuffle._factor.permutations import Sides, find_permutations, split_requests
from groupshuffle._factor.search.approximation import Effort, Fit, fit_chain, fit_pair
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import BlockSize, Indices, Share, positive_int
from groupshuffle._modules.deep import GSDeepOrthogonal
from groupshuffle._modules.orthogonal import GSOrthogonal


class FittedOrthogonal(GSOrthogonal):
    """A GSOrthogonal with the report of the fit that made it."""

    fit: Fit


class FittedDeepOrthogonal(GSDeepOrthogonal):
    """A GSDeepOrthogonal with the report of the fit that made it."""

    fit: Fit


def nearest(
    target: Any,
    block_size: BlockSize,
    group: str = "O",
    share: Share = None,
    permutation: Indices | None = None,
    perm_in: Indices | Literal["find"] | None = None,
    perm_out: Indices | Literal["find"] | None = None,
    retraction: str = "cayley",
    *,
    num_factors: int | None = None,
    permutations: Sequence[Indices] | None = None,
    starts: int | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 5000,
    seed: int = 0,
) -> Any:
    """Return a layer whose A minimises the Frobenius norm of A - target.

    A target on the manifold is recovered to rounding error. For any other the result is the best
    of a few local optima, found by block-wise polar steps and Riemannian L-BFGS in double
    precision. The layer has the target's precision and device. Its attribute `fit` holds
    `converged`, `relative_error`, `iterations` and `history`; a RuntimeWarning also tells of a
    fit that did not converge.

    Two factors give a `GSOrthogonal`, and any other number a `GSDeepOrthogonal`. For that one,
    exact recovery is assured only without sharing, and where each input has at most one path to
    each output, as with b^m = n.

    Args:
        target: A square tensor or NumPy array.
        block_size: It and the arguments up to `retraction` are those of `GSManifold`.
        perm_in: It and `perm_out` may also be "find", with two factors: the order of the target's
            columns, or rows, is then searched for. The fit is never worse than without the search.
        num_factors: By default two, unless `block_size` or `permutations` lists another number.
            `block_size` and `share` are then those of `GSDeepOrthogonal`.
        permutations: P_1 to P_(m-1), in place of `permutation`.
        starts: How many starting points to compare, unless one gives an exact fit. By default
            4, or 16 up to n = 256 and for two factors with sharing, where they differ more.
        tolerance: Stop once the gradient's norm is at most this fraction of the residual's.
        max_iterations: The budget for all starts together. A start under way is completed.
        seed: Fixes the starts and that search; torch's global generator is not used.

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
    if permutation is not None and permutations is not None:
        raise ValueError("give permutation or permutations, not both")
    permutations = permutations if permutation is None else [permutation]
    count = _factor_count(num_factors, block_size, permutations)
    perm_in, perm_out, sides = split_requests(perm_in, perm_out)
    if any(sides) and count != 2:
        raise ValueError(f"permutations can be found for two factors only, not for {count}")
    # Blocks are made outside inference mode, so that the layer can be trained afterwards.
    with torch.inference_mode(False), torch.no_grad(), full_precision(matrix.device):
        options: dict[str, Any] = {
            "share": share,
            "perm_in": perm_in,
            "perm_out": perm_out,
            "retraction": retraction,
            "dtype": matrix.dtype,
            "device": matrix.device,
        }
        n = len(matrix)
        layer: FittedOrthogonal | FittedDeepOrthogonal
        if count == 2:
            inner = None if permutations is None else permutations[0]
            layer = FittedOrthogonal(n, block_size, group, permutation=inner, **options)
            if any(sides):
                point, layer.fit = _fit_in_found_order(matrix, layer, sides, effort)
            else:
                point, layer.fit = fit_pair(matrix, layer.manifold.layout, group, effort)
        else:
            options |= {"block_size": block_size, "permutations": permutations}
            layer = FittedDeepOrthogonal(n, num_factors=count, group=group, **options)
            point, layer.fit = fit_chain(matrix, layer._chain, group, effort)
        layer.set_point(point)
    if not layer.fit.converged:
        warnings.warn(
            f"nearest did not converge in {layer.fit.iterations} iterations and returns the best "
            "point found; raise max_iterations or tolerance",
            RuntimeWarning,
            stacklevel=2,
        )
    return layer


def _fit_in_found_order(
    matrix: torch.Tensor, layer: GSOrthogonal, sides: Sides, effort: Effort
) -> tuple[Any, Fit]:
    """Give the layer the permutations that a search finds, unless its own fit no worse."""
    own = layer.manifold.layout
    first, second = ([(size, size) for size in sizes] for sizes in own.sizes)
    found = find_permutations(
        matrix,
        (first, second),
        (own.perm_in, own.permutation, own.perm_out),
        sides,
        effort.seed,
        ties=own.key.share,
        special=layer.group in ("SO", "SU"),
    )
    layout = layer._with_ends(found.perm_in, found.perm_out)
    point, fit = fit_pair(matrix, layout, layer.group, effort)
    # Orthogonal blocks do no better than free ones, which mostly spares the second fit.
    if layout != own and fit.relative_error >= found.error_before:
        plain = fit_pair(matrix, own, layer.group, effort)
        if plain[1].relative_error <= fit.relative_error:
            return plain
    layer._rewire(layout)
    return point, fit


def _factor_count(num_factors: int | None, block_size: Any, permutations: Any) -> int:
    if num_factors is not None:
        count = positive_int(num_factors, "num_factors")
    elif permutations is not None:
        count = len(permutations) + 1
    else:
        count = max(2, len(block_size)) if isinstance(block_size, list | tuple) else 2
    if permutations is not None and len(permutations) != count - 1:
        raise ValueError(
            f"{count} factor(s) need {count - 1} index tensor(s) in permutations, one between "
            f"each two, got {len(permutations)}"
        )
    return count
