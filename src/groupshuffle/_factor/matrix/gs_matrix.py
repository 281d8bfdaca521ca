"""General Group-and-Shuffle matrices."""

from __future__ import annotations

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.inputs import as_matrix, as_tensor
from groupshuffle._factor.matrix.projection import plan_two_factors, project
from groupshuffle._factor.matrix.storage import read_factors, write_factors
from groupshuffle._factor.wiring import Wiring


class GSMatrix:
    """A product of block-diagonal factors and permutations, never stored densely.

        A = P_out B_m P_(m-1) ... B_2 P_1 B_1 P_in

    `A @ x` and `x @ A` follow `torch.matmul`, and `A @ other` chains two GS matrices. Tensors
    are held without a copy, so gradients reach the factors.

    Args:
        factors: B_1 to B_m, each of shape (blocks, rows, columns).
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
    """

    __array_ufunc__ = None  # makes NumPy hand `array @ A` to __rmatmul__

    def __init__(
        self,
        factors: Iterable[Any],
        permutations: Iterable[Any] = (),
        *,
        perm_in: Any = None,
        perm_out: Any = None,
    ) -> None:
        self._factors = _checked_factors(factors)
        widths = [len(blocks) * blocks.shape[2] for blocks in self._factors]
        widths.append(len(self._factors[-1]) * self._factors[-1].shape[1])
        self._wiring = Wiring.checked(widths, list(permutations), perm_in, perm_out)

    @classmethod
    def _from_wiring(cls, factors: Iterable[Tensor], wiring: Wiring) -> GSMatrix:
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
        permutation: Any = None,
        perm_in: Any = None,
        perm_out: Any = None,
    ) -> GSMatrix:
        """Return the P_out B2 P B1 P_in nearest to a matrix in the Frobenius norm.

        The blocks are unconstrained, and the optimum is global: a truncated SVD of each of the
        k2 x k1 cells of the matrix, at rank inner / (k1 k2) on average.

        Args:
            matrix: A tensor or array of any shape (rows, columns).
            num_blocks: k, or (k1, k2), where k1 divides the columns and k2 the rows. By default
                each is the largest such count up to 4.
            inner: The width between the factors, a multiple of k1 and k2. By default the
                smaller side of the matrix, rounded up.
            permutation: P, by default the perfect shuffle.
            perm_in: P_in, by default the identity.
            perm_out: P_out, by default the identity.
        """
        matrix = as_matrix(matrix, "matrix")
        rows, columns = matrix.shape
        plan = plan_two_factors(rows, columns, num_blocks, inner, permutation, perm_in, perm_out)
        return cls._from_wiring(project(matrix, plan), plan.wiring)

    @classmethod
    def from_layer(cls, layer: Any) -> GSMatrix:
        """Return a detached copy of a GSOrthogonal's, GSDeepOrthogonal's or GSLinear's matrix.

        Shared blocks are written out, and a bias is left behind.
        """
        if hasattr(layer, "manifold"):
            layout = layer.manifold.layout
            ties = zip(layer.point, (layout.tie1, layout.tie2), strict=True)
            factors = [blocks if tie is None else blocks[tie] for blocks, tie in ties]
            wiring = Wiring([layout.perm_in, layout.permutation, layout.perm_out])
        elif isinstance(getattr(layer, "_wiring", None), Wiring):
            factors, wiring = layer.factors, layer._wiring
        else:
            raise TypeError(
                "layer must be a GSOrthogonal, GSDeepOrthogonal or GSLinear, got "
                f"{type(layer).__name__}; GSMatrix.from_dense approximates a dense weight"
            )
        return cls._from_wiring([blocks.detach().clone() for blocks in factors], wiring)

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
        block. Those in a list need the same factor shapes; their permutations may differ.
        """
        parts = [_block_diagonal(factor, f"factors[{i}]") for i, factor in enumerate(factors)]
        if not parts:
            raise ValueError("factors must hold at least one factor")
        widths = [*(part.shape[1] for part in parts), parts[-1].shape[0]]
        first, *later = Wiring.checked(widths, list(permutations), perm_in, perm_out).permutations
        blocks = _checked_factors(blocks for part in parts for blocks in part.factors)
        joined = [first]
        for part, outer in zip(parts, later, strict=True):
            joined[-1] = part.perm_in[joined[-1]]
            joined += [*part.permutations, outer[part.perm_out]]
        return cls._from_wiring(blocks, Wiring(joined))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> GSMatrix:
        """Read a file written by `save` or by `groupshuffle approx`, onto the CPU."""
        factors, (perm_in, *permutations, perm_out) = read_factors(Path(path))
        return cls(factors, permutations, perm_in=perm_in, perm_out=perm_out)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factors and permutations to a safetensors file, atomically."""
        write_factors(Path(path), self._factors, self._wiring.permutations)

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """B_1 to B_m."""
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
        """The factors' dtype."""
        return self._factors[0].dtype

    @property
    def device(self) -> torch.device:
        """The factors' device."""
        return self._factors[0].device

    @property
    def num_parameters(self) -> int:
        """The number of entries in all blocks."""
        return sum(blocks.numel() for blocks in self._factors)

    @property
    def T(self) -> GSMatrix:
        """The transpose."""
        return self._from_wiring([b.mT for b in reversed(self._factors)], self._wiring.reversed)

    @property
    def H(self) -> GSMatrix:
        """The conjugate transpose."""
        return self._from_wiring([b.mH for b in reversed(self._factors)], self._wiring.reversed)

    def to(self, *args: Any, **kwargs: Any) -> GSMatrix:
        """Change the dtype or device, with the arguments of `Tensor.to`."""
        return self._from_wiring([b.to(*args, **kwargs) for b in self._factors], self._wiring)

    def dense(self) -> Tensor:
        """Multiply the factors out."""
        return self._wiring.dense(self._factors)

    def inverse(self) -> GSMatrix:
        """Invert block by block. The blocks must be square and invertible."""
        self._require_square_blocks("inverse")
        inverses = []
        for i, blocks in enumerate(self._factors):
            inverse, info = torch.linalg.inv_ex(blocks)
            _refuse_singular(info, i)
            inverses.append(inverse)
        return self._from_wiring(reversed(inverses), self._wiring.reversed)

    def solve(self, rhs: Any) -> Tensor:
        """Return x with A @ x = rhs, for a vector or matrices, by an LU solve of each block."""
        self._require_square_blocks("solve")
        factors, rhs = self._promoted(rhs, "rhs", axis=-2, size=self.shape[0])
        axis = max(rhs.ndim - 2, 0)
        moved = rhs.movedim(axis, 0)
        x = moved.reshape(len(moved), -1)[self._wiring.permutations[-1]]
        for i, blocks in reversed(list(enumerate(factors))):
            x, info = torch.linalg.solve_ex(blocks, x.unflatten(0, blocks.shape[:2]))
            _refuse_singular(info, i)
            x = x.flatten(0, 1)[self._wiring.permutations[i]]
        return x.reshape(moved.shape).movedim(0, axis)

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """Return the determinant's sign (or phase) and the log of its modulus, as torch does."""
        self._require_square_blocks("slogdet")
        signs, logs = zip(*(torch.linalg.slogdet(b) for b in self._factors), strict=True)
        return self._wiring.sign() * torch.cat(signs).prod(), torch.cat(logs).sum()

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, GSMatrix):
            if other.shape[0] != self.shape[1]:
                raise ValueError(f"cannot multiply GS matrices of {self.shape} and {other.shape}")
            return self.from_nested([[other], [self]], [None])
        factors, x = self._promoted(other, "the right operand", axis=-2, size=self.shape[1])
        axis = max(x.ndim - 2, 0)
        moved = x.movedim(axis, 0)
        columns = self._wiring.multiply(factors, moved.reshape(len(moved), -1))
        return columns.reshape(self.shape[0], *moved.shape[1:]).movedim(0, axis)

    def __rmatmul__(self, other: Any) -> Tensor:
        transpose = self.T
        factors, x = transpose._promoted(other, "the left operand", axis=-1, size=self.shape[0])
        return transpose._wiring.apply(factors, x)

    def __repr__(self) -> str:
        shapes = [tuple(blocks.shape) for blocks in self._factors]
        return f"GSMatrix(shape={self.shape}, factors={shapes}, dtype={self.dtype})"

    def _promoted(self, value: Any, name: str, axis: int, size: int) -> tuple[list[Tensor], Tensor]:
        """Check an operand's shape, and bring it and the factors to a common dtype."""
        x = as_tensor(value, name)
        if x.ndim == 0 or x.shape[max(axis, -x.ndim)] != size:
            raise ValueError(
                f"{name} must have size {size} along axis {axis}, or be a vector of that "
                f"length, got shape {tuple(x.shape)}"
            )
        dtype = torch.promote_types(x.dtype, self.dtype)
        return [blocks.to(dtype) for blocks in self._factors], x.to(dtype)

    def _require_square_blocks(self, operation: str) -> None:
        for i, blocks in enumerate(self._factors):
            if blocks.shape[1] != blocks.shape[2]:
                raise ValueError(
                    f"{operation} needs square blocks, but those of factors[{i}] are "
                    f"{blocks.shape[1]} x {blocks.shape[2]}"
                )


def _checked_factors(values: Iterable[Any]) -> tuple[Tensor, ...]:
    factors = [as_tensor(value, f"factors[{i}]") for i, value in enumerate(values)]
    if not factors:
        raise ValueError("factors must hold at least one factor")
    for i, blocks in enumerate(factors):
        if blocks.ndim != 3 or blocks.numel() == 0:
            raise ValueError(
                f"factors[{i}] must have shape (blocks, rows, columns), got {tuple(blocks.shape)}"
            )
        if blocks.device != factors[0].device:
            raise ValueError(
                f"factors[{i}] is on {blocks.device}, factors[0] on {factors[0].device}"
            )
        given = len(factors[i - 1]) * factors[i - 1].shape[1]
        if i and given != len(blocks) * blocks.shape[2]:
            raise ValueError(
                f"factors[{i}] takes {len(blocks) * blocks.shape[2]} inputs, but factors[{i - 1}] "
                f"gives {given} outputs; factors[0] acts first"
            )
    dtype = functools.reduce(torch.promote_types, (blocks.dtype for blocks in factors))
    return tuple(blocks.to(dtype) for blocks in factors)


def _block_diagonal(factor: Any, name: str) -> GSMatrix:
    """Put GS matrices along a diagonal; plain blocks become a GS matrix of one factor."""
    if not (isinstance(factor, Sequence) and any(isinstance(b, GSMatrix) for b in factor)):
        return GSMatrix([factor])
    shapes = {tuple(f.shape for f in b.factors) if isinstance(b, GSMatrix) else () for b in factor}
    if len(shapes) > 1:
        raise ValueError(f"the blocks of {name} must all be GSMatrix with the same factor shapes")
    factors = [torch.cat(same) for same in zip(*(b.factors for b in factor), strict=True)]
    permutations = [
        torch.cat([sigma + i * len(sigma) for i, sigma in enumerate(same)])
        for same in zip(*(b._wiring.permutations for b in factor), strict=True)
    ]
    return GSMatrix._from_wiring(factors, Wiring(permutations))


def _refuse_singular(info: Tensor, index: int) -> None:
    if info.any():
        raise ValueError(
            f"the matrix is singular: so is block {int(info.argmax())} of factors[{index}]"
        )
