"""The trainable orthogonal layer with any number of factors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import square_chain
from groupshuffle._kernels.blocks import RETRACTIONS
from groupshuffle._kernels.precision import HALF, full_precision, widen, without_autocast
from groupshuffle._layout import BlockSize, Indices, Share, make_layout, positive_int
from groupshuffle._layout.layout import Sizes, check_sizes
from groupshuffle._manifold.geometry import FactorGeometry
from groupshuffle._manifold.groups import GROUPS, Device, check_choice
from groupshuffle._modules.rotation import RotationLayer


def factors_for_dense(n: int, block_size: int) -> int:
    """Return the fewest factors with which every output can depend on every input.

    Each factor multiplies the number of outputs that an input reaches by at most b, and with the
    perfect shuffle by exactly b until all are reached. So if b divides n, this is the least m
    with b^m >= n. Otherwise some blocks are smaller, and the outputs reached are counted.

    Args:
        n: The width.
        block_size: b, as for `GSDeepOrthogonal`.

    Examples:
        >>> factors_for_dense(768, 32), factors_for_dense(768, 8)
        (2, 4)
    """
    layout = make_layout(n, positive_int(block_size, "block_size"))
    if layout.b1 == 1 < n:
        raise ValueError("block_size=1 never gives a dense matrix; use 2 or more")
    count = 1
    if not layout.padded:
        while layout.b1**count < n:
            count += 1
        return count
    owners = [block for block, size in enumerate(layout.sizes[0]) for _ in range(size)]
    links = {(owners[i], owners[j]) for i, j in enumerate(layout.permutation.tolist())}
    reach = [1 << block for block in range(layout.k1)]  # A bit for each block of B_1 that feeds it.
    while min(reach) < 2**layout.k1 - 1:
        earlier, reach, count = reach, [0] * layout.k1, count + 1
        for source, target in links:
            reach[target] |= earlier[source]
    return count


class GSDeepOrthogonal(RotationLayer):
    """y = A x on the last axis, with A = P_out · B_m · P_(m-1) ⋯ P_1 · B_1 · P_in orthogonal.

    From three factors on, these matrices need not form a manifold, so the layer has no
    `manifold`. The optimisers of `groupshuffle.optim` work on the product of the block groups:
    each factor takes a step on its own group, which keeps A orthogonal but does not project the
    gradient onto a tangent space of the matrices.

    Args:
        n: The width.
        block_size: b, or an entry for each factor: a size, or a list of the sizes of its blocks.
            A size that does not divide n gives unequal blocks, as in `GSManifold`.
        num_factors: m. By default as many as a dense A takes, and at least three.
        group: "SO", "O", "U" or "SU", the group of every block.
        permutations: P_1 to P_(m-1). By default the perfect shuffle of the blocks before each.
        share: "b1", "b2" and so on, or "all", to tie a factor's blocks of one size. Or for each
            factor a map from its blocks to its unique blocks, counted from 0, or None.
        perm_in: P_in. The default is the identity.
        perm_out: P_out. The default undoes P_1 to P_(m-1), so that identity blocks give A = I.
        retraction: It and the later arguments are those of `GSOrthogonal`.

    Examples:
        >>> layer = GSDeepOrthogonal(64, 4)
        >>> len(layer.factors), layer.factors[0].shape
        (3, torch.Size([16, 4, 4]))
        >>> torch.equal(layer.dense(), torch.eye(64))
        True
    """

    def __init__(
        self,
        n: int,
        block_size: BlockSize,
        num_factors: int | None = None,
        group: str = "SO",
        *,
        permutations: Sequence[Indices] | None = None,
        share: Share = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
        retraction: str = "cayley",
        parametrization: str = "riemannian",
        dtype: torch.dtype | None = None,
        device: Device = None,
        init: str = "identity",
        random_signs: bool = False,
    ) -> None:
        super().__init__(init, random_signs)
        self.n = positive_int(n, "n")
        self.group = check_choice(group, GROUPS, "group")
        self.retraction = check_choice(retraction, RETRACTIONS, "retraction")
        if num_factors is None and permutations is not None:
            num_factors = len(permutations) + 1
        self.block_size = tuple(_block_sizes(n, block_size, num_factors))
        self._chain = square_chain(self.n, self.block_size, share, permutations, perm_in, perm_out)
        self._create_blocks(parametrization, dtype, device)

    def forward(self, x: Tensor, scale: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        """(x @ A.T) * scale + bias, computed in the blocks' precision and returned in that of x."""
        factors = self._whole_factors(x, "x")
        with without_autocast(x.device):
            y = self._chain.forwards.apply(factors, x.to(factors[0].dtype))
            y = y if scale is None else y * self._vector(scale, "scale", y)
            return (y if bias is None else y + self._vector(bias, "bias", y)).to(x.dtype)

    def inverse(self, y: Tensor) -> Tensor:
        """Aᴴ y on the last axis, which undoes `forward`."""
        factors = [blocks.mH for blocks in reversed(self._whole_factors(y, "y"))]
        with without_autocast(y.device):
            return self._chain.backwards.apply(factors, y.to(factors[0].dtype)).to(y.dtype)

    def dense(self) -> Tensor:
        """A as an n × n matrix."""
        with full_precision(getattr(self, self._names[0]).device):
            return super().dense()

    def extra_repr(self) -> str:
        text = f"{self.n}, {self.block_size}, group={self.group!r}"
        if any(self._chain.ties):
            text += f", unique_blocks={tuple(shape[0] for shape in self._chain.shapes)}"
        return (
            f"{text}, retraction={self.retraction!r}, parametrization={self.parametrization!r}"
            f"{self._describe_start()}"
        )

    def _whole_factors(self, x: Any, name: str) -> list[Tensor]:
        factors = [widen(blocks) for blocks in self.point]  # FSDP2 may have narrowed them.
        dtype = factors[0].dtype
        if not isinstance(x, Tensor):
            raise TypeError(f"{name} must be a torch.Tensor, got {type(x).__name__}")
        if x.dtype != dtype and (x.dtype not in HALF or dtype.is_complex):
            raise TypeError(
                f"{name} has dtype {x.dtype} but the blocks have {dtype}; convert one of them"
            )
        return self._chain.operands(factors)

    def _vector(self, vector: Tensor, name: str, like: Tensor) -> Tensor:
        if vector.shape != (self.n,):
            raise ValueError(f"{name} must have shape ({self.n},), got {tuple(vector.shape)}")
        if vector.is_complex() and not like.is_complex():
            raise TypeError(f"{name} is complex, but the input and the blocks are real")
        return vector.to(like.dtype)

    @staticmethod
    def _like_pickled(state: dict[str, Any]) -> RotationLayer:
        inner = state["_wiring"].permutations[1:-1]
        return GSDeepOrthogonal(state["n"], state["block_size"], permutations=inner)

    def _factor_geometry(self, index: int) -> FactorGeometry:
        structure = (self._chain.copies(index), self._paddings[index])
        return FactorGeometry(self.group, self.retraction, True, *structure)

    def _is_usual(self) -> bool:
        usual = square_chain(self.n, self.block_size)
        is_open = self._chain.has_sharing_maps or any(self._paddings)
        return self._chain.is_wired_like(usual) and not is_open


def _block_sizes(n: int, block_size: BlockSize, num_factors: int | None) -> list[Sizes]:
    if num_factors is not None:
        num_factors = positive_int(num_factors, "num_factors")
    if not isinstance(block_size, Sequence):
        size = check_sizes(n, positive_int(block_size, "block_size"), 0)
        return [size] * (num_factors or max(3, factors_for_dense(n, block_size)))
    if len(block_size) != (num_factors or len(block_size) or 1):
        raise ValueError(
            f"block_size must be one integer, or list one for each factor, got {block_size} "
            f"for {num_factors or 'at least one'} factor(s)"
        )
    return [check_sizes(n, size, index) for index, size in enumerate(block_size)]
