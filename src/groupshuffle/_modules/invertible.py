"""The trainable two-factor layer with invertible blocks."""

from __future__ import annotations

import math
from numbers import Real

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from groupshuffle._factor.chains.chain import chain_of
from groupshuffle._factor.matrix.linalg import slogdet
from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle._kernels.product import product
from groupshuffle._layout import BlockSize, Indices, Layout, Share, make_layout
from groupshuffle._layout.permutations import building_constants
from groupshuffle._manifold.groups import Device, block_dtype, check_choice, membership_fault
from groupshuffle._manifold.invertible import METRICS, InvertiblePair, geometry_of_factor
from groupshuffle._manifold.tangent import ambient
from groupshuffle._manifold.tangent.equations import dimension
from groupshuffle._modules.constrained import ConstrainedModule, Constraint
from groupshuffle._modules.open_ends import OpenEndedLayer, with_open_ends
from groupshuffle._modules.starts import starting_blocks

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


class GSInvertible(OpenEndedLayer, ConstrainedModule):
    """y = A x on the last axis, with A = P_out · B2 · P · B1 · P_in and invertible blocks.

    The parameters `b1` and `b2` are the blocks. The optimisers of `groupshuffle.optim` take
    Riemannian steps that keep them invertible. Any other may train them too, without that promise.
    They stay in single precision or better whatever the module is cast to.

    A step adds ΔB to each block. A block skips one that would leave it past `max_condition` and
    worse than it was, with a warning on the CPU, so a loss whose minimum is singular stalls at that
    limit. A step may change the sign of a determinant. Least squares needs that, and the relative
    metric, whose steps shrink towards a singular block, seldom manages it.

    The error of `inverse` grows with the product of the two factors' condition numbers: lower the
    limit, or use double precision, if both get near it. `set_point` and an optimiser's first step
    refuse a singular block. `inverse` raises an error for an exactly singular one on the CPU, and
    returns non-finite values elsewhere.

    Args:
        n: The width. It and the arguments up to `perm_out` are those of `GSManifold`.
        metric: "relative" measures the change of each block B as ‖ΔB · B⁻¹‖, which suits
            likelihoods on ill-conditioned inputs. "frobenius" is the paper's ‖ΔA‖, which suits
            least squares on white inputs, and takes no sharing.
        max_condition: A block skips any step that would take ‖B‖_F · ‖B⁻¹‖_F, a bound on its
            condition number, past this. The default is 4e4 in single precision and 3e10 in double.
        dtype: float32, float64, complex64 or complex128.
        device: Where the parameters live.
        init: It and `random_signs` are those of `GSOrthogonal`: every start is orthogonal.

    Examples:
        >>> layer = GSInvertible(12, (4, 3), init="random")
        >>> layer.set_point((2 * layer.b1, layer.b2))
        >>> x = torch.randn(5, 12)
        >>> torch.allclose(layer.inverse(layer(x)), x, atol=1e-5)
        True
        >>> round(layer.slogdet()[1].exp().item())
        4096
    """

    b1: nn.Parameter
    b2: nn.Parameter
    _suits_any_optimizer = True

    def __init__(
        self,
        n: int,
        block_size: BlockSize,
        *,
        share: Share = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
        metric: str = "relative",
        max_condition: float | None = None,
        dtype: torch.dtype | None = None,
        device: Device = None,
        init: str = "identity",
        random_signs: bool = False,
    ) -> None:
        super().__init__(init, random_signs)
        layout = make_layout(n, block_size, share, permutation, perm_in, perm_out)
        self.n, self.block_size = layout.n, layout.key.block_size
        self.metric = check_choice(metric, METRICS, "metric")
        if metric == "frobenius" and layout.shared:
            raise ValueError('metric="frobenius" takes no shared blocks; use metric="relative"')
        self.max_condition = _check_max_condition(max_condition, max(layout.b1, layout.b2))
        if dtype is not None and dtype not in DTYPES:
            raise TypeError(
                f"dtype must be float32, float64, complex64 or complex128, got {dtype}; the blocks "
                "accept inputs in half precision all the same"
            )
        self._set_structure(layout)
        self._open = (perm_in is None, perm_out is None)
        self._create("b", dtype or block_dtype("O", None), device)
        self._remember()
        GSInvertible.reset_parameters(self)  # That of a subclass may need what it has yet to add.

    @property
    def point(self) -> tuple[Tensor, Tensor]:
        """The unique blocks of B1 and B2."""
        self._notice_casts()
        return self.b1, self.b2

    @property
    def dim(self) -> int:
        """The dimension of the set of these matrices, over the reals."""
        # The unitary algebra is a real form of the general one, so the count is the same.
        return dimension(self._layout, "U") * (2 if self.b1.is_complex() else 1)

    def forward(self, x: Tensor, scale: Tensor | None = None, bias: Tensor | None = None) -> Tensor:
        """(x @ A.T) * scale + bias in one pass, where `scale` and `bias` have shape (n,)."""
        first, second = self.point
        return product(x, first, second, self._layout, scale=scale, bias=bias)

    def inverse(self, y: Tensor) -> Tensor:
        """A⁻¹ y on the last axis, which undoes `forward`. Each call inverts the blocks."""
        with full_precision(self.b1.device):
            # Off the CPU, looking for a singular block would wait for the device.
            first, second = (
                torch.linalg.inv_ex(blocks.mH, check_errors=blocks.is_cpu).inverse
                for blocks in self._square_blocks()
            )
        return product(y, first, second, self._layout, adjoint=True)

    def slogdet(self) -> tuple[Tensor, Tensor]:
        """The sign of det A and log |det A|, as `torch.linalg.slogdet` gives them."""
        with full_precision(self.b1.device):
            signs, logs = zip(*map(slogdet, self._square_blocks()), strict=True)
        sign, log = (torch.cat(self._chain.untied(parts)) for parts in (signs, logs))
        return self._sign * sign.prod(), log.sum()

    def dense(self) -> Tensor:
        """A as an n × n matrix."""
        return ambient.dense(self._layout, self.point)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the start that `init` names. A random one is drawn again."""
        like = widen(self.point[0])
        self._hold(starting_blocks(self._chain, "O", self.init, self.random_signs, like))

    def extra_repr(self) -> str:
        layout, text = self._layout, f"{self.n}, {self.block_size}"
        if layout.shared:
            text += f", unique_blocks={(layout.u1, layout.u2)}"
        return f"{text}, metric={self.metric!r}"

    def _square_blocks(self) -> list[Tensor]:
        """In full precision, which FSDP2 may have taken away, and with the padding as constants."""
        pairs = zip(map(widen, self.point), self._layout.paddings, strict=True)
        return [blocks if padding is None else padding.filled(blocks) for blocks, padding in pairs]

    def _check_blocks(self, blocks: Tensor, index: int) -> None:
        super()._check_blocks(blocks, index)
        held = blocks.to(widen(self.point[index]).dtype)
        padding = self._layout.paddings[index]
        if not blocks.is_meta and (fault := membership_fault(held, "GL", padding=padding)):
            raise ValueError(f"point[{index}] {fault}")

    def _guarded_names(self) -> tuple[str, ...]:
        return getattr(self, "_names", ())

    def _widened(self, parameter: Tensor) -> Tensor:
        return parameter.float()

    def _constraints(self) -> list[Constraint]:
        """None on a factor that a torch parametrization computes."""
        layout, limit = self._layout, self.max_condition
        own = [i for i in range(2) if not parametrize.is_parametrized(self, self._names[i])]
        if self.metric == "frobenius" and len(own) == 2:
            return [Constraint(InvertiblePair(limit, layout), (self.b1, self.b2))]
        return [
            Constraint(geometry_of_factor(layout, i, self.metric, limit), (getattr(self, name),))
            for i, name in enumerate(self._names)
            if i in own
        ]

    def _digest(self) -> int:
        return self._layout.digest

    def _is_usual(self) -> bool:
        return self._layout.follows_from_shapes

    def _with_ends(self, perm_in: Tensor | None, perm_out: Tensor | None) -> Layout:
        return with_open_ends(self._layout, self._open, perm_in, perm_out)

    def _structure(self) -> Layout:
        return self._layout

    def _set_structure(self, structure: Layout) -> None:
        with building_constants():
            self._layout, self._chain = structure, chain_of(structure)
            self._sign = self._chain.wiring.sign()


def _check_max_condition(value: float | None, block_size: int) -> float | None:
    if value is None:
        return None
    if not isinstance(value, Real):
        raise TypeError(f"max_condition must be a number or None, got {value!r}")
    if not block_size < value < math.inf:
        raise ValueError(
            f"max_condition must be finite and above {block_size}, which is ‖B‖_F · ‖B⁻¹‖_F for an "
            f"orthogonal block of that size, got {value}"
        )
    return float(value)
