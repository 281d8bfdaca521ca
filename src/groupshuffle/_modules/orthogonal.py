"""The trainable two-factor orthogonal layer."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from groupshuffle._factor.chains.chain import Chain, chain_of
from groupshuffle._kernels.product import product
from groupshuffle._layout import BlockSize, Indices, Layout, Share
from groupshuffle._layout.padding import Padding
from groupshuffle._manifold.geometry import FactorGeometry
from groupshuffle._manifold.groups import Device
from groupshuffle._manifold.manifold import GSManifold
from groupshuffle._modules.constrained import Constraint
from groupshuffle._modules.open_ends import OpenEndedLayer, with_open_ends
from groupshuffle._modules.rotation import RotationLayer


class PairLayer(RotationLayer):
    """Two factors that make a point of `manifold`."""

    manifold: GSManifold
    b1: nn.Parameter
    b2: nn.Parameter

    if TYPE_CHECKING:

        @property
        def point(self) -> tuple[Tensor, Tensor]: ...

    @property
    def _chain(self) -> Chain:  # type: ignore[override]
        return chain_of(self.manifold.layout)

    @property
    def _paddings(self) -> tuple[Padding | None, ...]:
        return self.manifold.layout.paddings  # A compiler cannot follow `_chain`.

    def _factor_geometry(self, index: int) -> FactorGeometry:
        return self.manifold._geometry.factor(index)

    def _constraints(self) -> list[Constraint]:
        if self._bases or "parametrizations" in self._modules:
            alone = super()._constraints()
            if len(alone) < 2:
                return alone
        return [Constraint(self.manifold._geometry, (self.b1, self.b2))]

    def _digest(self) -> int:
        return self.manifold.layout.digest

    def _is_usual(self) -> bool:
        return self.manifold.layout.follows_from_shapes


class GSOrthogonal(OpenEndedLayer, PairLayer):
    """y = A x on the last axis, with A = P_out · B2 · P · B1 · P_in orthogonal or unitary.

    The blocks stay in single precision or better whatever the module is cast to, and the output
    has the dtype of the input.

    Args:
        n: The width. It and the arguments up to `retraction` are those of `GSManifold`.
        parametrization: With "riemannian" the parameters `b1` and `b2` are the blocks, which only
            the optimisers of `groupshuffle.optim` may train. With "cayley" the blocks are the
            Cayley transforms of K − Kᴴ, for parameters `generator1` and `generator2` that any
            optimiser may train, times a fixed base point where one is needed.
        dtype: float32 or float64; for U and SU, complex64 or complex128.
        device: Where the parameters live.
        init: The start: "identity" blocks, uniformly "random" ones, or "hadamard" for a matrix
            whose entries are as equal in size as the layout allows.
        random_signs: Whether a "hadamard" start gets random signs.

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
        *,
        init: str = "identity",
        random_signs: bool = False,
    ) -> None:
        super().__init__(init, random_signs)
        self.manifold = GSManifold(
            n, block_size, group, share, permutation, perm_in, perm_out, retraction
        )
        self.n, self.block_size = self.manifold.n, self.manifold.block_size
        self.group, self.retraction = group, retraction
        self._open = (perm_in is None, perm_out is None)
        self._create_blocks(parametrization, dtype, device)

    def forward(self, x: Tensor, scale: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        """(x @ A.T) * scale + bias in one pass, where `scale` and `bias` have shape (n,)."""
        first, second = self.point
        return product(x, first, second, self.manifold.layout, scale=scale, bias=bias)

    def inverse(self, y: Tensor) -> Tensor:
        """Aᴴ y on the last axis, which undoes `forward`."""
        first, second = self.point
        return product(y, first, second, self.manifold.layout, adjoint=True)

    def dense(self) -> Tensor:
        """A as an n × n matrix."""
        return self.manifold.dense(self.point)

    def extra_repr(self) -> str:
        return f"{self.manifold}, parametrization={self.parametrization!r}{self._describe_start()}"

    @staticmethod
    def _like_pickled(state: dict[str, Any]) -> RotationLayer:
        manifold = state["manifold"]
        n, block_size, *structure = manifold.layout.key
        options = [*structure, manifold.retraction, state["parametrization"]]
        return GSOrthogonal(n, block_size, manifold.group, *options)

    def _with_ends(self, perm_in: Tensor | None, perm_out: Tensor | None) -> Layout:
        return with_open_ends(self.manifold.layout, self._open, perm_in, perm_out)

    def _structure(self) -> Layout:
        return self.manifold.layout

    def _set_structure(self, structure: Layout) -> None:
        n, block_size, share, inner, before, after = structure.key
        self.manifold = GSManifold(
            n, block_size, self.group, share, inner, before, after, self.retraction
        )
