"""The GS manifold for pymanopt's solvers. Needs the extra `pymanopt`."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._layout import BlockSize
from groupshuffle._manifold.geometry import Blocks
from groupshuffle._manifold.manifold import GSManifold
from groupshuffle._manifold.tangent.hessian import hessian

if TYPE_CHECKING:
    import numpy as np
    from pymanopt.manifolds.manifold import Manifold
else:
    Manifold = require("pymanopt.manifolds.manifold", extra="pymanopt").Manifold
    np = require("numpy", extra="pymanopt")

__all__ = ["GroupShuffle"]

Arrays = Sequence[Any]


class _Tangent(tuple[Any, ...]):
    """A pair of arrays with the arithmetic of a vector, which the solvers rely on."""

    __array_ufunc__ = None  # Makes NumPy scalars defer to __rmul__.

    def __add__(self, other: Any) -> "_Tangent":
        return _Tangent(a + b for a, b in zip(self, other, strict=True))

    def __sub__(self, other: Any) -> "_Tangent":
        return _Tangent(a - b for a, b in zip(self, other, strict=True))

    def __mul__(self, factor: Any) -> "_Tangent":
        return _Tangent(part * factor for part in self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "_Tangent":
        return self * (1 / divisor)

    def __neg__(self) -> "_Tangent":
        return self * -1


def _tensors(arrays: Arrays) -> Blocks:
    return tuple(torch.from_numpy(np.array(array)) for array in arrays)


def _arrays(tensors: Iterable[Tensor]) -> tuple[Any, ...]:
    return tuple(tensor.numpy(force=True) for tensor in tensors)


class GroupShuffle(Manifold):
    """`GSManifold` as a pymanopt manifold, in double precision.

    A point is the pair of NumPy arrays (B1, B2), so a cost takes two arguments. It must depend on
    them only through the matrix A. Tangent vectors and the metric are those of `GSManifold`, which
    is the attribute `manifold`. Random draws follow `numpy.random.seed`.

    Args:
        n: The size of A.
        block_size: As for `GSManifold`.
        **options: The other arguments of `GSManifold`.

    Examples:
        >>> import pymanopt
        >>> M = GroupShuffle(8, 4)
        >>> target = M.manifold.dense(M.manifold.random(torch.float64))
        >>> @pymanopt.function.pytorch(M)
        ... def cost(b1, b2):
        ...     return (M.manifold.dense((b1, b2)) - target).square().sum()
        >>> result = pymanopt.optimizers.TrustRegions(verbosity=0).run(pymanopt.Problem(M, cost))
        >>> result.gradient_norm < 1e-6
        True
    """

    def __init__(self, n: int, block_size: BlockSize, **options: Any) -> None:
        self.manifold = GSManifold(n, block_size, **options)
        self._geometry = self.manifold._geometry
        self._dtype = torch.complex128 if self._geometry.is_complex else torch.float64
        super().__init__(repr(self.manifold), self.manifold.dim, point_layout=2)

    @property
    def typical_dist(self) -> float:
        return math.pi * math.sqrt(self.manifold.n)

    def inner_product(
        self, point: Arrays, tangent_vector_a: Arrays, tangent_vector_b: Arrays
    ) -> float:
        return float(self._geometry.inner(_tensors(tangent_vector_a), _tensors(tangent_vector_b)))

    def norm(self, point: Arrays, tangent_vector: Arrays) -> float:
        return math.sqrt(max(self.inner_product(point, tangent_vector, tangent_vector), 0))

    def embedding(self, point: Arrays, tangent_vector: Arrays) -> Arrays:
        """The velocities (Ω1·B1, B2·C2) of the blocks."""
        return _arrays(self._geometry.rotate(_tensors(point), _tensors(tangent_vector)))

    def projection(self, point: Arrays, vector: Arrays) -> Arrays:
        """The tangent vector for velocities of the blocks; this undoes `embedding`."""
        generators = self._geometry.covector(_tensors(point), _tensors(vector))
        return self.to_tangent_space(point, _arrays(generators))

    def to_tangent_space(self, point: Arrays, vector: Arrays) -> Arrays:
        generators = tuple((part - part.mH) / 2 for part in _tensors(vector))
        return _Tangent(_arrays(self._geometry.solve(self._geometry.lower(generators))))

    def euclidean_to_riemannian_gradient(self, point: Arrays, euclidean_gradient: Arrays) -> Arrays:
        gradient = self._geometry.gradient(_tensors(point), _tensors(euclidean_gradient))
        return _Tangent(_arrays(gradient))

    def euclidean_to_riemannian_hessian(
        self,
        point: Arrays,
        euclidean_gradient: Arrays,
        euclidean_hessian: Arrays,
        tangent_vector: Arrays,
    ) -> Arrays:
        operands = map(_tensors, (point, euclidean_gradient, euclidean_hessian, tangent_vector))
        return _Tangent(_arrays(hessian(self._geometry, *operands)))

    def random_point(self) -> Arrays:
        return _arrays(self.manifold.random(self._dtype, _generator()))

    def random_tangent_vector(self, point: Arrays) -> Arrays:
        generator = _generator()
        noise = (
            torch.randn(shape, dtype=self._dtype, generator=generator)
            for shape in self.manifold.layout.shapes
        )
        vector = _Tangent(self.to_tangent_space(point, _arrays(noise)))
        return vector / (self.norm(point, vector) or 1)

    def zero_vector(self, point: Arrays) -> Arrays:
        return _Tangent(np.zeros_like(blocks) for blocks in point)

    def retraction(self, point: Arrays, tangent_vector: Arrays) -> Arrays:
        return _arrays(self.manifold.retract(_tensors(point), _tensors(tangent_vector)))

    def transport(self, point_a: Arrays, point_b: Arrays, tangent_vector_a: Arrays) -> Arrays:
        operands = map(_tensors, (point_a, point_b, tangent_vector_a))
        return _Tangent(_arrays(self.manifold.transport(*operands)))

    def exp(self, point: Arrays, tangent_vector: Arrays) -> Arrays:
        return _arrays(self.manifold.exp(_tensors(point), _tensors(tangent_vector)))

    def log(self, point_a: Arrays, point_b: Arrays) -> Arrays:
        return _Tangent(_arrays(self.manifold.log(_tensors(point_a), _tensors(point_b))))

    def dist(self, point_a: Arrays, point_b: Arrays) -> float:
        return float(self.manifold.dist(_tensors(point_a), _tensors(point_b)))

    def pair_mean(self, point_a: Arrays, point_b: Arrays) -> Arrays:
        return _arrays(self.manifold.geodesic(_tensors(point_a), _tensors(point_b), 0.5))


def _generator() -> torch.Generator:
    return torch.Generator().manual_seed(int(np.random.randint(2**31)))
