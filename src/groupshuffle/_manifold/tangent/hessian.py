"""The Riemannian Hessian, from Euclidean derivatives for the blocks."""

from groupshuffle._kernels.blocks import skew
from groupshuffle._manifold.geometry import Blocks, Pair, PairGeometry


def _bracket(a: Blocks, b: Blocks) -> Pair:
    """The commutator, with opposite signs because the factors turn on opposite sides."""
    return 2 * skew(a[0] @ b[0]), 2 * skew(b[1] @ a[1])


def hessian(geometry: PairGeometry, x: Blocks, slope: Blocks, curvature: Blocks, v: Blocks) -> Pair:
    """Hess f(x)[v], given the Euclidean gradient `slope` and its derivative `curvature` along v.

    With r the gradient for the generators, g = G⁺r and G the Gram operator, the second derivative
    of f along a geodesic is the quadratic form of r' + ([Gv, g] + G[g, v] − [v, r]) / 2.
    """
    covector = geometry.covector(x, slope)
    gradient = geometry.solve(covector)
    terms = zip(
        geometry.covector(x, curvature),
        geometry.covector(geometry.rotate(x, v), slope),
        _bracket(geometry.lower(v), gradient),
        geometry.lower(_bracket(gradient, v)),
        _bracket(v, covector),
        strict=True,
    )
    return geometry.solve(tuple(a + b + (c + d - e) / 2 for a, b, c, d, e in terms))
