"""A linear layer whose weight is a product of two unconstrained block-diagonal factors."""

from __future__ import annotations

import math
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._factor.chains.wiring import Wiring
from groupshuffle._factor.inputs import as_matrix, as_tensor, refuse_func_transforms
from groupshuffle._factor.matrix.projection import nearest_factors, plan_two_factors
from groupshuffle._factor.permutations import split_requests
from groupshuffle._layout import Indices, invert_permutation, positive_int
from groupshuffle._layout.permutations import building_constants
from groupshuffle._manifold.groups import Device
from groupshuffle._modules.base import Stored
from groupshuffle._modules.constrained import declare_unconstrained
from groupshuffle._modules.open_ends import OpenEndedLayer
from groupshuffle._modules.starts import starting_blocks
from groupshuffle._modules.writing import write_by_name


class GSLinear(OpenEndedLayer):
    """y = x W^T + bias with W = P_out · B2 · P · B1 · P_in, in place of `nn.Linear`.

    The parameters `b1` and `b2` are unconstrained, so any optimiser trains them. They number
    inner · (in_features / k1 + out_features / k2).

    Args:
        in_features: It and the arguments up to `dtype` are those of `nn.Linear`.
        num_blocks: It and the arguments up to `perm_in` are those of `GSMatrix.from_dense`.
        perm_out: P_out. The default is the identity, or Pᵀ for init="identity". A layer that was
            given none takes whichever of those two a state dict was saved with.
        init: "random" has the variance of `nn.Linear`. "identity" and "hadamard" are as for
            `GSOrthogonal`, with a zero bias; a block that is not square gets the leading rows or
            columns of a square one.
        random_signs: Whether a "hadamard" start gets random signs.

    Examples:
        >>> layer = GSLinear(64, 256, num_blocks=8)
        >>> layer(torch.randn(5, 64)).shape, layer.b1.shape, layer.b2.shape
        (torch.Size([5, 256]), torch.Size([8, 8, 8]), torch.Size([8, 32, 8]))
    """

    b1: nn.Parameter
    b2: nn.Parameter
    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
        *,
        num_blocks: int | tuple[int, int] | None = None,
        inner: int | None = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
        init: str = "random",
        random_signs: bool = False,
    ) -> None:
        super().__init__(init, random_signs)
        if bias not in (True, False):
            raise TypeError(f"bias must be True or False, got {bias!r}; num_blocks is a keyword")
        self.in_features = positive_int(in_features, "in_features")
        self.out_features = positive_int(out_features, "out_features")
        with building_constants():
            sizes = (self.out_features, self.in_features, num_blocks, inner)
            first, second, wiring = plan_two_factors(*sizes, permutation, perm_in, perm_out)
            # The chains that the arguments leave open. A state without a digest has the first.
            self._chains = [Chain(wiring, (first, second))]
            before, middle, after = wiring.permutations
            if perm_out is None and len(middle) == len(after):
                unshuffled = Wiring([before, middle, invert_permutation(middle)])
                self._chains.append(Chain(unshuffled, (first, second)))
            self._usual_key = plan_two_factors(*sizes[:3], len(middle)).wiring.key
        self._chain, self._open = self._chains[0], (perm_in is None, perm_out is None)
        self._create("b", dtype, device)
        declare_unconstrained(self)
        self.register_parameter(
            "bias", nn.Parameter(self.b2.new_empty(self.out_features)) if bias else None
        )
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        declare_unconstrained(self)

    @classmethod
    def from_dense(
        cls,
        weight: Any,
        num_blocks: int | tuple[int, int] | None = None,
        *,
        bias: Any = None,
        inner: int | None = None,
        permutation: Indices | None = None,
        perm_in: Indices | Literal["find"] | None = None,
        perm_out: Indices | Literal["find"] | None = None,
        seed: int = 0,
    ) -> GSLinear:
        """Return the layer whose W is nearest to `weight`, with the same dtype and device.

        Args:
            weight: A matrix of shape (out_features, in_features), or an `nn.Linear`.
            num_blocks: It and the arguments from `inner` on are those of `GSMatrix.from_dense`.
                Permutations that it finds are part of the layer's state dict.
            bias: A vector to copy. By default that of the `nn.Linear`, and otherwise none.
        """
        if isinstance(weight, nn.Linear):
            weight, bias = weight.weight, weight.bias if bias is None else bias
        weight = as_tensor(weight, "weight")
        refuse_func_transforms("GSLinear.from_dense", [weight])
        matrix = as_matrix(weight, "weight")
        rows, columns = matrix.shape
        if bias is not None and (bias := as_tensor(bias, "bias")).shape != (rows,):
            raise ValueError(f"bias must have shape ({rows},), got {tuple(bias.shape)}")
        given_in, given_out, _ = split_requests(perm_in, perm_out)
        layer = cls(
            columns,
            rows,
            bias is not None,
            "meta",  # no random initialisation
            weight.dtype,
            num_blocks=num_blocks,
            inner=inner,
            permutation=permutation,
            perm_in=given_in,
            perm_out=given_out,
        ).to_empty(device=weight.device)
        first, second = [[(height, width)] * count for count, height, width in layer._chain.shapes]
        point, wiring = nearest_factors(
            matrix, (first, second), permutation, perm_in, perm_out, seed
        )
        layer._rewire(Chain(wiring, layer._chain.shapes))
        layer.set_point(cast(tuple[Tensor, Tensor], point))  # Equal blocks come in one tensor.
        write_by_name(layer, {} if bias is None else {"bias": bias})
        return layer

    @property
    def weight(self) -> Tensor:
        """`dense()`, for code that reads a linear layer's weight. Writing to it has no effect."""
        return self.dense()

    def forward(self, x: Tensor) -> Tensor:
        """x W^T + bias on the last axis."""
        return self._chain.wiring.apply((self.b1, self.b2), x, self.bias)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the start that `init` names. A random one is drawn again."""
        shapes = self._chain.shapes
        like: dict[str, Any] = {"dtype": self.b1.dtype, "device": self.b1.device}
        if self.init == "random":
            # B1 keeps the variance of its input. B2 and the bias are drawn as in `nn.Linear`.
            def uniform(shape: tuple[int, ...], bound: float) -> Tensor:
                return nn.init.uniform_(torch.empty(shape, **like), -bound, bound)

            first = uniform(shapes[0], math.sqrt(3 / shapes[0][2]))
            values = {"b1": first, "b2": uniform(shapes[1], math.sqrt(1 / shapes[1][2]))}
            if self.bias is not None:
                values["bias"] = uniform((self.out_features,), self.in_features**-0.5)
            return write_by_name(self, values)
        chain = self._chains[-1] if self.init == "identity" else self._chain
        first, second = starting_blocks(chain, "O", self.init, self.random_signs, self.b1)
        bias = {} if self.bias is None else {"bias": torch.zeros(self.out_features, **like)}
        write_by_name(self, {"b1": first, "b2": second, **bias})
        self._rewire(chain)

    def extra_repr(self) -> str:
        (k1, height, _), (k2, _, _) = self._chain.shapes
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}, num_blocks={(k1, k2)}, inner={k1 * height}"
        )

    @staticmethod
    def _like_pickled(state: dict[str, Any]) -> GSLinear:
        (k1, _, _), (k2, _, _), wiring = state["_plan"]
        before, middle, after = wiring.permutations
        return GSLinear(
            state["in_features"],
            state["out_features"],
            device="meta",
            num_blocks=(k1, k2),
            permutation=middle,
            perm_in=before,
            perm_out=after,
        )

    def _as_built(self) -> list[Chain]:
        return self._chains

    def _with_ends(self, perm_in: Tensor | None, perm_out: Tensor | None) -> Chain:
        before, middle, after = self._chains[0].wiring.permutations
        before = before if perm_in is None else perm_in
        after = after if perm_out is None else perm_out
        return Chain(Wiring([before, middle, after]), self._chain.shapes)

    def _structure(self) -> Chain:
        return self._chain

    def _set_structure(self, structure: Chain) -> None:
        self._chain = structure

    def _is_usual(self) -> bool:
        return self._chain.wiring.key == self._usual_key

    def _check_stored(self, stored: Stored) -> None:
        super()._check_stored(stored)
        if self.bias is not None:
            stored.check_like("bias", self.bias)
