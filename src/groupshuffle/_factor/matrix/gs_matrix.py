"""General Group-and-Shuffle matrices."""

from __future__ import annotations

import copy
import itertools
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._factor.chains.chain import Chain
from groupshuffle._factor.chains.wiring import Wiring
from groupshuffle._factor.inputs import as_matrix, as_tensor, refuse_func_transforms
from groupshuffle._factor.matrix import linalg
from groupshuffle._factor.matrix.blocks import (
    Factor,
    act,
    as_factor,
    batched,
    block_shapes,
    each,
    extent,
    require_square,
    stacks,
    tensors_of,
)
from groupshuffle._factor.matrix.projection import even_shapes, listed_shapes, nearest_factors
from groupshuffle._factor.matrix.storage import read_factors, write_factors
from groupshuffle._kernels.derivatives import refuse_derivatives
from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle._layout import placement
from groupshuffle._layout.permutations import building_constants

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class GSMatrix:
    """A product of block-diagonal factors and permutations, never stored densely.

        A = P_out B_m P_(m-1) ... B_2 P_1 B_1 P_in

    `A @ x` and `x @ A` follow `torch.matmul`, and `A @ other` chains two GS matrices. Tensors
    are held without a copy, so gradients reach the factors. `numpy.asarray` gives the dense form,
    and SciPy's iterative solvers take the matrix as it is.

    NumPy and SciPy leave autograd, and get half precision as float32. Blocks given as a list are
    gathered on each call, so prefer one tensor where all are equal. `vmap` maps over operands, and
    over factors if the matrix is built inside the mapped function; `from_dense`, `cs_decompose` and
    `orthogonalize` refuse it. Under `torch.compile(fullgraph=True)`, write `A.matvec(x)`, as the
    compiler cannot follow `@` on anything but tensors.

    Args:
        factors: B_1 to B_m, each of shape (blocks, rows, columns), or a list of matrices whose
            shapes may differ.
        permutations: P_1 to P_(m-1), as indices sigma with P e_i = e_sigma(i).
        perm_in: P_in. Here, as in `permutations`, None is the identity.
        perm_out: P_out.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> A = gs.GSMatrix([torch.ones(2, 2, 3), torch.ones(2, 4, 2)], [gs.perfect_shuffle(2, 2)])
        >>> A.shape, A.num_parameters
        ((8, 6), 28)
        >>> (A @ torch.ones(6))[:3]
        tensor([6., 6., 6.])
        >>> gs.GSMatrix([[torch.eye(2), torch.ones(1, 3)]]).shape
        (3, 5)
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ A` to __rmatmul__
    ndim = 2

    def __init__(
        self,
        factors: Iterable[Any],
        permutations: Iterable[Any] = (),
        *,
        perm_in: Any = None,
        perm_out: Any = None,
    ) -> None:
        self._factors = _checked_factors(factors)
        widths = [*(extent(factor)[1] for factor in self._factors), extent(self._factors[-1])[0]]
        self._wiring = Wiring.checked(widths, list(permutations), perm_in, perm_out)

    @classmethod
    def _from_wiring(cls, factors: Iterable[Factor], wiring: Wiring) -> GSMatrix:
        matrix = cls.__new__(cls)
        matrix._factors, matrix._wiring = _checked_factors(factors), wiring
        return matrix

    @classmethod
    def from_dense(
        cls,
        matrix: Any,
        num_blocks: int | tuple[int, int] | None = None,
        *,
        inner: int | None = None,
        block_sizes: Sequence[Sequence[int | tuple[int, int]]] | None = None,
        permutation: Any = None,
        perm_in: Any = None,
        perm_out: Any = None,
        seed: int = 0,
    ) -> GSMatrix:
        """Return the P_out B2 P B1 P_in nearest to a matrix in the Frobenius norm.

        The blocks are unconstrained, and the optimum is global: a truncated SVD of each of the
        k2 x k1 cells of the matrix, at rank inner / (k1 k2) on average. It cannot be
        differentiated: a backward pass that reaches `matrix` raises an error.

        Args:
            matrix: A tensor or array of any shape (rows, columns).
            num_blocks: k, or (k1, k2). The blocks are equal if k1 divides the columns and k2 the
                rows, and otherwise differ by at most one row and column. By default each count
                is the largest up to 4 that divides.
            inner: The width between the factors, for equal blocks a multiple of k1 and k2. By
                default the smaller side of the matrix, rounded up.
            block_sizes: In place of `num_blocks` and `inner`, a list for B1 and one for B2, with
                each block's size or its (rows, columns).
            permutation: P, by default the perfect shuffle.
            perm_in: P_in, by default the identity. "find" searches for a better one.
            perm_out: P_out, by default the identity. If no permutation is given and P^T at least
                halves the squared error, as for a matrix near the identity, it is P^T. "find"
                searches for a better one.
            seed: Fixes that search; torch's global generator is not used.
        """
        given = as_tensor(matrix, "matrix")
        refuse_func_transforms("GSMatrix.from_dense", [given])
        matrix = as_matrix(given, "matrix")
        rows, columns = matrix.shape
        if block_sizes is None:
            shapes = even_shapes(rows, columns, num_blocks, inner, permutation)
        elif num_blocks is None and inner is None:
            shapes = listed_shapes(rows, columns, block_sizes)
        else:
            raise ValueError("block_sizes fixes num_blocks and inner, so leave those out")
        with full_precision(matrix.device):
            factors, wiring = nearest_factors(matrix, shapes, permutation, perm_in, perm_out, seed)
        return cls._from_wiring(factors, wiring)._refusing("GSMatrix.from_dense", [given])

    @classmethod
    def from_layer(cls, layer: Any, *, detach: bool = True) -> GSMatrix:
        """Return a copy of a layer's matrix.

        The layer is a GSOrthogonal, GSDeepOrthogonal, GSInvertible, GSLinear or square
        GSSemiOrthogonal. Shared blocks are written out, and a bias is left behind. The copy is a
        constant, as a state dict is; with `detach=False`, gradients pass through it to the
        layer's parameters.
        """
        if not isinstance(chain := getattr(layer, "_chain", None), Chain):
            raise TypeError(
                "layer must be a GSOrthogonal, GSDeepOrthogonal, GSInvertible, GSLinear or square "
                f"GSSemiOrthogonal, got {type(layer).__name__}; GSMatrix.from_dense approximates "
                "a dense weight"
            )
        first, *_, last = map(len, chain.wiring.permutations)
        widths = getattr(layer, "in_features", first), getattr(layer, "out_features", last)
        if widths != (first, last):
            raise ValueError(
                "a rectangular GSSemiOrthogonal uses only a part of its GS matrix; call its dense()"
            )
        point = [(blocks.detach() if detach else blocks).clone() for blocks in layer.point]
        return cls._from_wiring(chain.written_out(point), chain.wiring)

    @classmethod
    def from_nested(
        cls,
        factors: Iterable[Any],
        permutations: Iterable[Any] = (),
        *,
        perm_in: Any = None,
        perm_out: Any = None,
    ) -> GSMatrix:
        """Flatten a GS matrix whose blocks are GS matrices into one with more factors.

        The arguments are the constructor's, but a factor may also be a list of GSMatrix, one a
        block. Those in a list need the same number of factors, and may differ in all else.
        """
        parts = [_block_diagonal(factor, f"factors[{i}]") for i, factor in enumerate(factors)]
        if not parts:
            raise ValueError("factors must hold at least one factor")
        widths = [*(part.shape[1] for part in parts), parts[-1].shape[0]]
        first, *later = Wiring.checked(widths, list(permutations), perm_in, perm_out).permutations
        blocks = _checked_factors(blocks for part in parts for blocks in part.factors)
        joined = [first]
        with building_constants():
            for part, outer in zip(parts, later, strict=True):
                joined[-1] = part.perm_in[joined[-1]]
                joined += [*part.permutations, outer[part.perm_out]]
            wiring = Wiring(joined)
        return cls._from_wiring(blocks, wiring)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> GSMatrix:
        """Read a file written by `save` or by `groupshuffle approx`, onto the CPU."""
        factors, (perm_in, *permutations, perm_out) = read_factors(Path(path))
        return cls(factors, permutations, perm_in=perm_in, perm_out=perm_out)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factors and permutations to a safetensors file, atomically."""
        write_factors(Path(path), self._factors, self._wiring.permutations)

    @property
    def factors(self) -> tuple[Any, ...]:
        """B_1 to B_m, each a tensor of equal blocks or a tuple of matrices."""
        return self._factors

    @property
    def permutations(self) -> tuple[Tensor, ...]:
        """P_1 to P_(m-1)."""
        return tuple(sigma.clone() for sigma in self._wiring.permutations[1:-1])

    @property
    def perm_in(self) -> Tensor:
        """P_in."""
        return self._wiring.permutations[0].clone()

    @property
    def perm_out(self) -> Tensor:
        """P_out."""
        return self._wiring.permutations[-1].clone()

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of the dense form."""
        return len(self._wiring.permutations[-1]), len(self._wiring.permutations[0])

    @property
    def dtype(self) -> torch.dtype:
        """The factors' dtype. SciPy's own code, which cannot read torch's, is given NumPy's."""
        dtype = self._tensors()[0].dtype
        if _called_by_scipy():
            return _as_array(torch.empty(0, dtype=dtype, device="cpu")).dtype
        return dtype

    @property
    def device(self) -> torch.device:
        """The factors' device."""
        return self._tensors()[0].device

    @property
    def num_parameters(self) -> int:
        """The number of entries in all blocks."""
        return sum(blocks.numel() for blocks in self._tensors())

    @property
    def T(self) -> GSMatrix:
        """The transpose."""
        return self._from_wiring(self._each(lambda b: b.mT)[::-1], self._wiring.reversed)

    @property
    def H(self) -> GSMatrix:
        """The conjugate transpose."""
        return self._from_wiring(self._each(lambda b: b.mH)[::-1], self._wiring.reversed)

    def to(self, *args: Any, **kwargs: Any) -> GSMatrix:
        """Change the dtype or device, with the arguments of `Tensor.to`."""
        return self._from_wiring(self._each(lambda b: b.to(*args, **kwargs)), self._wiring)

    def detach(self) -> GSMatrix:
        """The same matrix and memory, as a constant that no gradient passes through."""
        return self._from_wiring(self._each(Tensor.detach), self._wiring)

    def dense(self) -> Tensor:
        """Multiply the factors out."""
        if (equal := _if_all_stacks(self._factors)) is not None:
            return self._wiring.dense(equal)
        eye = torch.eye(self.shape[1], dtype=self.dtype, device=self.device)
        return self._multiply(self._factors, eye)

    def inverse(self) -> GSMatrix:
        """Invert block by block. The blocks must be square and invertible."""
        self._require_square_blocks("inverse")
        try:
            inverses = [batched(torch.linalg.inv, factor) for factor in self._factors]
        except torch.linalg.LinAlgError:
            linalg.name_singular_block(self._factors)
            raise
        return self._from_wiring(inverses[::-1], self._wiring.reversed)

    def solve(self, rhs: Any) -> Tensor:
        """Return x with A @ x = rhs, for a vector or matrices, by an LU solve of each block."""
        self._require_square_blocks("solve")
        factors, rhs = self._promoted(rhs, "rhs", axis=-2, size=self.shape[0])
        axis = max(rhs.ndim - 2, 0)
        moved = rhs.movedim(axis, 0)
        *earlier, last = self._permutations_on(rhs.device)
        x = moved.reshape(len(moved), -1)[last]
        try:
            for factor, sigma in zip(factors[::-1], earlier[::-1], strict=True):
                x = act(linalg.solve, factor, x)[sigma]
        except torch.linalg.LinAlgError:
            linalg.name_singular_block(factors)
            raise
        return x.reshape(moved.shape).movedim(0, axis)

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """Return the determinant's sign (or phase) and the log of its modulus, as torch does."""
        self._require_square_blocks("slogdet")
        parts = [linalg.slogdet(b) for factor in self._factors for b in stacks(factor)]
        signs, logs = zip(*parts, strict=True)
        return self._wiring.sign() * torch.cat(signs).prod(), torch.cat(logs).sum()

    def matvec(self, x: Any) -> Any:
        """Return A @ x under SciPy's name: a tensor for a tensor, and otherwise a NumPy array."""
        product = self.__matmul__(x)  # torch.compile cannot follow the operator
        return product if isinstance(x, Tensor) else _as_array(product)

    def rmatvec(self, x: Any) -> Any:
        """Return A^H @ x, as `matvec` does."""
        return self.H.matvec(x)

    def as_linear_operator(self) -> LinearOperator:
        """Return a `scipy.sparse.linalg.LinearOperator` that multiplies by the factors.

        It shares their memory, takes and gives NumPy arrays, and has its adjoint. Half precision
        is computed in float32, on a copy. For a layer, start from `GSMatrix.from_layer`.

        Examples:
            >>> import numpy, scipy.sparse.linalg, torch, groupshuffle as gs
            >>> A = gs.GSMatrix([2 * torch.eye(3).expand(2, 3, 3)]).as_linear_operator()
            >>> scipy.sparse.linalg.cg(A + A.H, numpy.ones(6))[0]
            array([0.25, 0.25, 0.25, 0.25, 0.25, 0.25])
        """
        solvers = require("scipy.sparse.linalg", extra="approx")
        matrix = self._from_wiring(self._each(lambda blocks: widen(blocks.detach())), self._wiring)
        forward, adjoint = matrix.matvec, matrix.H.matvec
        dtype = _as_array(matrix._tensors()[0].new_empty(0)).dtype
        return solvers.LinearOperator(
            self.shape, forward, adjoint, matmat=forward, rmatmat=adjoint, dtype=dtype
        )

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, GSMatrix):
            if other.shape[0] != self.shape[1]:
                raise ValueError(f"cannot multiply GS matrices of {self.shape} and {other.shape}")
            return self.from_nested([[other], [self]], [None])
        factors, x = self._promoted(other, "the right operand", axis=-2, size=self.shape[1])
        product = self._multiply_along(factors, x, axis=max(x.ndim - 2, 0))
        as_array = not isinstance(other, Tensor) and _called_by_scipy()
        return _as_array(product) if as_array else product

    def __rmatmul__(self, other: Any) -> Tensor:
        transpose = self.T
        factors, x = transpose._promoted(other, "the left operand", axis=-1, size=self.shape[0])
        return transpose._multiply_along(factors, x, axis=-1).contiguous()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        if copy is False:
            raise ValueError("a GSMatrix holds no dense array, so copy=False is impossible")
        array = _as_array(self.detach().dense())
        return array if dtype is None else array.astype(dtype, copy=False)

    def __deepcopy__(self, memo: dict[int, Any]) -> GSMatrix:
        # torch copies only leaves, and a fit to a trainable weight has none.
        factors = self._each(lambda b: copy.deepcopy(b, memo) if b.is_leaf else b.clone())
        twin = memo[id(self)] = self._from_wiring(factors, self._wiring)
        rest = {k: v for k, v in vars(self).items() if k not in vars(twin)}  # of a subclass
        vars(twin).update(copy.deepcopy(rest, memo))
        return twin

    def __repr__(self) -> str:
        shapes = [
            tuple(factor.shape) if isinstance(factor, Tensor) else block_shapes(factor)
            for factor in self._factors
        ]
        return f"GSMatrix(shape={self.shape}, factors={shapes}, dtype={self.dtype})"

    def _tensors(self) -> list[Tensor]:
        return [tensor for factor in self._factors for tensor in tensors_of(factor)]

    def _each(self, function: Callable[[Tensor], Tensor]) -> list[Factor]:
        return [each(function, factor) for factor in self._factors]

    def _permutations_on(self, device: torch.device) -> list[Tensor]:
        return [placement.moved(sigma, device) for sigma in self._wiring.permutations]

    def _refusing(self, name: str, inputs: Iterable[Tensor]) -> GSMatrix:
        """This result of `name`, made to raise an error when differentiated for `inputs`."""
        linked = iter(refuse_derivatives(name, self._tensors(), inputs))
        return self._from_wiring(self._each(lambda _: next(linked)), self._wiring)

    def _multiply_along(self, factors: Sequence[Factor], x: Tensor, axis: int) -> Tensor:
        moved = x.movedim(axis, 0)
        columns = self._multiply(factors, moved.reshape(len(moved), -1))
        return columns.reshape(self.shape[0], *moved.shape[1:]).movedim(0, axis)

    def _multiply(self, factors: Sequence[Factor], columns: Tensor) -> Tensor:
        if (equal := _if_all_stacks(factors)) is not None:
            return self._wiring.multiply(equal, columns)
        first, *later = (sigma.argsort() for sigma in self._permutations_on(columns.device))
        columns = columns[first]
        for factor, gather in zip(factors, later, strict=True):
            columns = act(torch.bmm, factor, columns)[gather]
        return columns

    def _promoted(self, value: Any, name: str, axis: int, size: int) -> tuple[list[Factor], Tensor]:
        """Check an operand's shape, and bring it and the factors to a common dtype."""
        x = as_tensor(value, name)
        if x.ndim == 0 or x.shape[max(axis, -x.ndim)] != size:
            raise ValueError(
                f"{name} must have size {size} along axis {axis}, or be a vector of that "
                f"length, got shape {tuple(x.shape)}"
            )
        like = self._tensors()[0]
        dtype = torch.promote_types(x.dtype, like.dtype)
        x = x.to(dtype) if isinstance(value, Tensor) else x.to(like.device, dtype)
        return self._each(lambda blocks: blocks.to(dtype)), x

    def _require_square_blocks(self, operation: str) -> None:
        for i, factor in enumerate(self._factors):
            require_square(factor, f"factors[{i}]", operation)


def _checked_factors(values: Iterable[Any]) -> tuple[Factor, ...]:
    factors = [as_factor(value, f"factors[{i}]") for i, value in enumerate(values)]
    if not factors:
        raise ValueError("factors must hold at least one factor")
    first = tensors_of(factors[0])[0]
    dtype = first.dtype
    for i, factor in enumerate(factors):
        for blocks in tensors_of(factor):
            if blocks.device != first.device:
                raise ValueError(
                    f"factors[{i}] is on {blocks.device}, but factors[0] begins on {first.device}"
                )
            dtype = torch.promote_types(dtype, blocks.dtype)
        if i and (given := extent(factors[i - 1])[0]) != (taken := extent(factor)[1]):
            raise ValueError(
                f"factors[{i}] takes {taken} inputs, but factors[{i - 1}] gives {given} outputs; "
                "factors[0] acts first"
            )
    return tuple(each(lambda blocks: blocks.to(dtype), factor) for factor in factors)


def _if_all_stacks(factors: Sequence[Factor]) -> list[Tensor] | None:
    equal = [factor for factor in factors if isinstance(factor, Tensor)]
    return equal if len(equal) == len(factors) else None


def _block_diagonal(factor: Any, name: str) -> GSMatrix:
    """Put GS matrices along a diagonal; plain blocks become a GS matrix of one factor."""
    if not (isinstance(factor, Sequence) and any(isinstance(b, GSMatrix) for b in factor)):
        return GSMatrix([as_factor(factor, name)])
    if len({len(b.factors) if isinstance(b, GSMatrix) else 0 for b in factor}) > 1:
        raise ValueError(f"the blocks of {name} must all be GSMatrix with as many factors")
    factors: list[Factor] = []
    for same in zip(*(b.factors for b in factor), strict=True):
        equal = _if_all_stacks(same) and len({part.shape[1:] for part in same}) == 1
        factors.append(torch.cat(same) if equal else tuple(b for part in same for b in part))
    permutations = []
    with building_constants():
        for same in zip(*(b._wiring.permutations for b in factor), strict=True):
            offsets = itertools.accumulate(map(len, same[:-1]), initial=0)
            permutations.append(torch.cat([s + o for s, o in zip(same, offsets, strict=True)]))
        wiring = Wiring(permutations)
    return GSMatrix._from_wiring(factors, wiring)


def _called_by_scipy() -> bool:
    """SciPy reads `dtype` and applies `@` as if to NumPy's types, and has no hook to convert."""
    if torch.compiler.is_compiling():
        return False
    return sys._getframe(2).f_globals.get("__name__", "").startswith("scipy.")


def _as_array(tensor: Tensor) -> Any:
    """NumPy has no bfloat16, and SciPy's solvers no half precision at all."""
    return widen(tensor).numpy(force=True)
