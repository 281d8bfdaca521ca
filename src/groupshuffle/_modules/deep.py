"""The trainable orthogonal layer with any number of factors."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from groupshuffle._factor.wiring import Wiring
from groupshuffle._kernels.blocks import RETRACTIONS, orthogonality_error
from groupshuffle._kernels.precision import full_precision, widen, without_autocast
from groupshuffle._layout import Indices, invert_permutation, make_layout, positive_int
from groupshuffle._layout.permutations import building_constants
from groupshuffle._manifold.geometry import FactorGeometry
from groupshuffle._manifold.groups import GROUPS, Device, block_dtype, check_choice, identity_blocks
from groupshuffle._modules.constrained import ConstrainedModule, Constraint


def factors_for_dense(n: int, block_size: int) -> int:
    """Return the fewest factors with which every output can depend on every input.

    Each factor multiplies the number of outputs that an input reaches by at most b, and with the
    perfect shuffle by exactly b until all are reached. So this is the least m with b^m >= n.

    Args:
        n: The width.
        block_size: b, which must divide n.

    Examples:
        >>> factors_for_dense(768, 32), factors_for_dense(768, 8)
        (2, 4)
    """
    size = make_layout(n, positive_int(block_size, "block_size")).b1
    if size == 1 < n:
        raise ValueError("block_size=1 never gives a dense matrix; use 2 or more")
    count = 1
    while size**count < n:
        count += 1
    return count


class GSDeepOrthogonal(ConstrainedModule):
    """y = A x on the last axis, with A = P_out · B_m · P_(m-1) ⋯ P_1 · B_1 orthogonal or unitary.

    P_out undoes the inner permutations, so the layer starts at A = I. From three factors on,
    these matrices need not form a manifold. The optimisers of `groupshuffle.optim` therefore
    work on the product of the block groups: each factor takes a step on its own group, which
    keeps A orthogonal but does not project the gradient onto a tangent space of the matrices.

    Args:
        n: The width.
        block_size: b, or one size for each factor. Each must divide n.
        num_factors: m. By default as many as a dense A takes, and at least three.
        group: "SO", "O", "U" or "SU", the group of every block.
        permutations: P_1 to P_(m-1). By default the perfect shuffle of the blocks before each.
        retraction: "cayley", "exp", "polar" or "newton-schulz".
        dtype: float32 or float64; for U and SU, complex64 or complex128.
        device: Where the parameters live.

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
        block_size: int | Sequence[int],
        num_factors: int | None = None,
        group: str = "SO",
        *,
        permutations: Sequence[Indices] | None = None,
        retraction: str = "cayley",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        self.n = positive_int(n, "n")
        self.group = check_choice(group, GROUPS, "group")
        self.retraction = check_choice(retraction, RETRACTIONS, "retraction")
        if num_factors is None and permutations is not None:
            num_factors = len(permutations) + 1
        layouts = [make_layout(n, size) for size in _block_sizes(n, block_size, num_factors)]
        self.block_size = tuple(layout.b1 for layout in layouts)
        if permutations is None:
            permutations = [layout.permutation for layout in layouts[:-1]]
        *inner, _ = Wiring.checked([n] * (len(layouts) + 1), permutations, None, None).permutations
        with building_constants():
            total = inner[0]
            for sigma in inner[1:]:
                total = sigma[total]
            self._wiring = Wiring([*inner, invert_permutation(total)])
        dtype = block_dtype(group, dtype)
        for index, layout in enumerate(layouts, 1):
            blocks = identity_blocks(layout.shapes[0], dtype, device)
            self.register_parameter(f"b{index}", nn.Parameter(blocks))

    @property
    def factors(self) -> tuple[nn.Parameter, ...]:
        """B_1 to B_m: the parameters `b1`, `b2` and so on themselves."""
        return tuple(getattr(self, f"b{i + 1}") for i in range(len(self.block_size)))

    def forward(self, x: Tensor) -> Tensor:
        """x @ A.T, computed in the blocks' precision and returned in that of x."""
        return self._product(self._wiring, self.factors, x)

    def inverse(self, y: Tensor) -> Tensor:
        """Aᴴ y on the last axis, which undoes `forward`."""
        return self._product(self._wiring.reversed, [b.mH for b in reversed(self.factors)], y)

    def dense(self) -> Tensor:
        """A as an n × n matrix."""
        with full_precision(self.factors[0].device):
            return self._wiring.dense(self.factors)

    @torch.no_grad()
    def orthogonality_error(self) -> float:
        """The largest entry of |BᴴB − I| over all blocks."""
        return float(torch.stack([orthogonality_error(b) for b in self.factors]).max())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to identity blocks."""
        for blocks in self.factors:
            local = blocks.to_local() if hasattr(blocks, "to_local") else blocks  # FSDP2's shard
            local.copy_(identity_blocks(local.shape, local.dtype, local.device))

    def extra_repr(self) -> str:
        return f"{self.n}, {self.block_size}, group={self.group!r}, retraction={self.retraction!r}"

    def _constraints(self) -> list[Constraint]:
        geometry = FactorGeometry(self.group, self.retraction)
        return [Constraint(geometry, (blocks,)) for blocks in self.factors]

    def _product(self, wiring: Wiring, factors: Sequence[Tensor], x: Tensor) -> Tensor:
        factors = [widen(blocks) for blocks in factors]  # FSDP2 may have narrowed them.
        dtype = factors[0].dtype
        half = x.dtype in (torch.float16, torch.bfloat16) and not dtype.is_complex
        if x.dtype != dtype and not half:
            raise TypeError(
                f"the input has dtype {x.dtype} but the blocks have {dtype}; convert one of them"
            )
        with without_autocast(x.device):
            return wiring.apply(factors, x.to(dtype)).to(x.dtype)


def _block_sizes(n: int, block_size: int | Sequence[int], num_factors: int | None) -> list[int]:
    if num_factors is not None:
        num_factors = positive_int(num_factors, "num_factors")
    if not isinstance(block_size, Sequence):
        return [block_size] * (num_factors or max(3, factors_for_dense(n, block_size)))
    if len(block_size) != (num_factors or len(block_size) or 1):
        raise ValueError(
            f"block_size must be one integer, or list one for each factor, got {block_size} "
            f"for {num_factors or 'at least one'} factor(s)"
        )
    return [positive_int(size, "block_size") for size in block_size]
