"""A linear layer of any shape whose weight has orthonormal rows or columns."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from groupshuffle._factor.search.leading_rows import leading_rows
from groupshuffle._kernels.precision import HALF
from groupshuffle._kernels.product import product
from groupshuffle._layout import BlockSize, Indices, Share, divisors, positive_int
from groupshuffle._manifold.groups import Device
from groupshuffle._manifold.manifold import GSManifold
from groupshuffle._modules.base import Stored
from groupshuffle._modules.orthogonal import PairLayer
from groupshuffle._modules.writing import write_by_name

_MOST_LOPSIDED = 4  # b2 / b1. Beyond it, blocks of unequal sizes save too many parameters to pass.


def dense_block_size(n: int) -> BlockSize:
    """Blocks near √n with which A is dense. State dicts rely on it, so it must never change."""
    root = math.isqrt(n)
    first = max(size for size in divisors(n) if size <= root)
    return (first, n // first) if n // first <= _MOST_LOPSIDED * first else math.ceil(n / root)


class GSSemiOrthogonal(PairLayer):
    """y = x W^T + bias with orthonormal rows or columns in W, in place of `nn.Linear`.

    A is a GS-orthogonal matrix of the larger width n, unitary for a complex dtype. W is its first
    `out_features` rows, or with more outputs than inputs the first `in_features` columns of Aᴴ.
    Neither is formed. The blocks stay in single precision or better whatever the module is cast
    to, and the output has the dtype of the input.

    Args:
        in_features: It and the arguments up to `dtype` are those of `nn.Linear`.
        block_size: It and the arguments up to `retraction` are those of `GSManifold`, and
            describe A. The default is near √n, and lets every output depend on every input.
        parametrization: "cayley" for any optimiser, or "riemannian" for those of
            `groupshuffle.optim` alone; see `GSOrthogonal`.
        init: "random" blocks with the bias of `nn.Linear`, or with a zero bias "identity" or
            "hadamard" as for `GSOrthogonal`.
        random_signs: Whether a "hadamard" start gets random signs.

    Examples:
        >>> layer = GSSemiOrthogonal(97, 13)
        >>> layer(torch.randn(5, 97)).shape
        torch.Size([5, 13])
        >>> torch.allclose(layer.weight @ layer.weight.T, torch.eye(13), atol=1e-5)
        True
    """

    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        block_size: BlockSize | None = None,
        share: Share = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
        retraction: str = "cayley",
        parametrization: str = "cayley",
        init: str = "random",
        random_signs: bool = False,
    ) -> None:
        super().__init__(init, random_signs)
        if bias not in (True, False):
            raise TypeError(f"bias must be True or False, got {bias!r}; block_size is a keyword")
        self.in_features = positive_int(in_features, "in_features")
        self.out_features = positive_int(out_features, "out_features")
        self.n = max(self.in_features, self.out_features)
        dtype = torch.get_default_dtype() if dtype is None else dtype
        self.group = "U" if getattr(dtype, "is_complex", False) else "O"
        self.retraction = retraction
        sizes = dense_block_size(self.n) if block_size is None else block_size
        self.manifold = GSManifold(
            self.n, sizes, self.group, share, permutation, perm_in, perm_out, retraction
        )
        self.block_size = self.manifold.block_size
        self._half_dtype = dtype if dtype in HALF else None  # What the blocks refused to become.
        self._create_blocks(parametrization, torch.float32 if dtype in HALF else dtype, device)
        values = torch.empty(self.out_features, dtype=dtype, device=device)
        self.register_parameter("bias", nn.Parameter(values) if bias else None)
        self._reset_bias()

    def forward(self, x: Tensor) -> Tensor:
        """x W^T + bias on the last axis."""
        return self._affine(x, self.bias)

    def dense(self) -> Tensor:
        """W, of shape (out_features, in_features), in the precision of the blocks."""
        count = min(self.in_features, self.out_features)
        rows = leading_rows(self.manifold.layout, self.point, count)
        return (rows.mH if self._is_tall else rows).resolve_conj().contiguous()

    @property
    def weight(self) -> Tensor:
        """`dense()` in the dtype that the module was cast to. Writing to it has no effect."""
        matrix = self.dense()
        # FSDP2 narrows parameters without a cast of the module.
        return matrix.to(self._half_dtype or getattr(self, self._names[0]).dtype)

    def reset_parameters(self) -> None:
        """Return to the start that `init` names. A random one is drawn again."""
        super().reset_parameters()
        self._reset_bias()

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}, {self.manifold}, "
            f"parametrization={self.parametrization!r}"
        )

    @property
    def _is_tall(self) -> bool:
        return self.out_features > self.in_features

    def _affine(self, x: Tensor, bias: Tensor | None) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"the input must be a torch.Tensor, got {type(x).__name__}")
        if x.ndim == 0 or x.shape[-1] != self.in_features:
            raise ValueError(
                f"the input's last axis must have size {self.in_features}, got {tuple(x.shape)}"
            )
        dropped = self.n - self.out_features
        if self._is_tall:
            x = pad(x, (0, self.n - self.in_features))
        if dropped and bias is not None:
            bias = pad(bias, (0, dropped))
        first, second = self.point
        y = product(x, first, second, self.manifold.layout, bias=bias, adjoint=self._is_tall)
        if not dropped:
            return y
        # No view, as FSDP2 would lose track of one that is then changed in place.
        return y[..., : self.out_features].clone(memory_format=torch.contiguous_format)

    def _reset_bias(self) -> None:
        if self.bias is not None:
            values = torch.zeros(self.out_features, dtype=self.bias.dtype, device=self.bias.device)
            if self.init == "random":
                values.uniform_(-(self.in_features**-0.5), self.in_features**-0.5)
            write_by_name(self, {"bias": values})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._notice_casts()
        like = getattr(self, self._names[0])
        probe = fn(torch.empty(0, dtype=self._half_dtype or like.dtype, device=like.device))
        super()._apply(fn, recurse)
        self._half_dtype = probe.dtype if probe.dtype in HALF and self.group == "O" else None
        return self

    def _digest(self) -> int:
        sizes = (self.out_features, self.in_features, super()._digest())
        return zlib.crc32(repr(sizes).encode())

    def _loadable_digests(self, stored: Stored) -> list[int]:
        return [self._digest()]

    def _is_usual(self) -> bool:
        # The shapes of the blocks tell only the larger width.
        return self.in_features == self.out_features and super()._is_usual()

    def _check_stored(self, stored: Stored) -> None:
        super()._check_stored(stored)
        if self.bias is not None:
            stored.check_like("bias", self.bias)
