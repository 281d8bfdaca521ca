"""The trainable two-factor orthogonal layer."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from groupshuffle._kernels.blocks import orthogonality_error
from groupshuffle._kernels.product import product
from groupshuffle._layout import BlockSize, Indices, Share
from groupshuffle._manifold.geometry import Pair
from groupshuffle._manifold.groups import Device, check_choice
from groupshuffle._manifold.manifold import GSManifold
from groupshuffle._modules.cayley import cayley_blocks, cayley_parameter, suspect_changes
from groupshuffle._modules.constrained import ConstrainedModule, Constraint

PARAMETRIZATIONS = ("riemannian", "cayley")


class GSOrthogonal(ConstrainedModule):
    """y = A x on the last axis, with A = P_out · B2 · P · B1 · P_in orthogonal or unitary.

    The blocks start at the identity. They stay in single precision or better whatever the module
    is cast to, and the output has the dtype of the input.

    Args:
        n: The width. It and the arguments up to `retraction` are those of `GSManifold`.
        parametrization: With "riemannian" the parameters `b1` and `b2` are the blocks, which only
            the optimisers of `groupshuffle.optim` may train. With "cayley" the blocks are the
            Cayley transforms of K − Kᴴ, for parameters `generator1` and `generator2` that any
            optimiser may train.
        dtype: float32 or float64; for U and SU, complex64 or complex128.
        device: Where the parameters live.

    Examples:
        >>> layer = GSOrthogonal(12, (4, 3))
        >>> layer.set_point(layer.manifold.random())
        >>> x = torch.randn(5, 12)
        >>> torch.allclose(layer(x), x @ layer.dense().T, atol=1e-5)
        True
        >>> torch.allclose(layer.inverse(layer(x)), x, atol=1e-5)
        True
    """

    def __init__(
        self,
        n: int,
        block_size: BlockSize,
        group: str = "SO",
        share: Share = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
        retraction: str = "cayley",
        parametrization: str = "riemannian",
        dtype: torch.dtype | None = None,
        device: Device = None,
    ) -> None:
        super().__init__()
        self.parametrization = check_choice(parametrization, PARAMETRIZATIONS, "parametrization")
        self.manifold = GSManifold(
            n, block_size, group, share, permutation, perm_in, perm_out, retraction
        )
        identity = self.manifold.identity(dtype, device)
        if parametrization == "riemannian":
            self.b1, self.b2 = map(nn.Parameter, identity)
        else:
            self.generator1, self.generator2 = (nn.Parameter(part.zero_()) for part in identity)

    @property
    def point(self) -> Pair:
        """(B1, B2): the parameters themselves when Riemannian."""
        self._notice_casts()
        if self.parametrization == "riemannian":
            return self.b1, self.b2
        group = self.manifold.group
        return cayley_blocks(self, "generator1", group), cayley_blocks(self, "generator2", group)

    def forward(self, x: Tensor, scale: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        """(x @ A.T) * scale + bias in one pass, where `scale` and `bias` have shape (n,)."""
        return product(x, *self.point, self.manifold.layout, scale=scale, bias=bias)

    def inverse(self, y: Tensor) -> Tensor:
        """Aᴴ y on the last axis, which undoes `forward`."""
        return product(y, *self.point, self.manifold.layout, adjoint=True)

    def dense(self) -> Tensor:
        """A as an n × n matrix."""
        return self.manifold.dense(self.point)

    @torch.no_grad()
    def orthogonality_error(self) -> float:
        """The largest entry of |BᴴB − I| over all blocks."""
        first, second = self.point
        return float(torch.maximum(orthogonality_error(first), orthogonality_error(second)))

    @torch.no_grad()
    def set_point(self, point: Sequence[Tensor]) -> None:
        """Take the blocks of `point`, or raise an error and change nothing."""
        self.manifold.check_point(point, "point")
        if self.parametrization == "cayley":
            point = [cayley_parameter(blocks, self.manifold.group) for blocks in point]
        for parameter, value in zip(self.parameters(), point, strict=True):
            parameter.copy_(value)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to identity blocks."""
        suspect_changes()
        for parameter in self.parameters():
            parameter.zero_()
            if self.parametrization == "riemannian":
                # Under FSDP2 this reaches the local shard, which holds whole blocks.
                local = parameter.to_local() if hasattr(parameter, "to_local") else parameter
                local.diagonal(dim1=-2, dim2=-1).fill_(1)

    def train(self, mode: bool = True) -> Self:
        suspect_changes()
        return super().train(mode)

    def extra_repr(self) -> str:
        return f"{self.manifold}, parametrization={self.parametrization!r}"

    def _constraints(self) -> list[Constraint]:
        if self.parametrization == "cayley":
            return []
        return [Constraint(self.manifold._geometry, (self.b1, self.b2))]

    def _structure_digest(self) -> int:
        return self.manifold.layout.digest
