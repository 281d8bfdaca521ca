"""A linear layer whose weight is a product of two unconstrained block-diagonal factors."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle._factor.inputs import as_matrix, as_tensor
from groupshuffle._factor.matrix.projection import plan_two_factors, project
from groupshuffle._layout import Indices, positive_int
from groupshuffle._manifold.groups import Device


class GSLinear(nn.Module):
    """y = x W^T + bias with W = P_out · B2 · P · B1 · P_in, in place of `nn.Linear`.

    The parameters `b1` and `b2` are unconstrained, so any optimiser trains them. They number
    inner · (in_features / k1 + out_features / k2). W starts with the variance of `nn.Linear`.

    Args:
        in_features: It and the arguments up to `dtype` are those of `nn.Linear`.
        num_blocks: It and the later arguments are those of `GSMatrix.from_dense`.

    Examples:
        >>> layer = GSLinear(64, 256, num_blocks=8)
        >>> layer(torch.randn(5, 64)).shape, layer.b1.shape, layer.b2.shape
        (torch.Size([5, 256]), torch.Size([8, 8, 8]), torch.Size([8, 32, 8]))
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
        num_blocks: int | tuple[int, int] | None = None,
        inner: int | None = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
    ) -> None:
        super().__init__()
        if bias not in (True, False):
            raise TypeError(f"bias must be True or False, got {bias!r}; num_blocks is a keyword")
        self.in_features = positive_int(in_features, "in_features")
        self.out_features = positive_int(out_features, "out_features")
        self._plan = plan_two_factors(
            self.out_features, self.in_features, num_blocks, inner, permutation, perm_in, perm_out
        )
        self._wiring = self._plan.wiring
        self.b1 = nn.Parameter(torch.empty(self._plan.first, device=device, dtype=dtype))
        self.b2 = nn.Parameter(torch.empty(self._plan.second, device=device, dtype=dtype))
        self.register_parameter(
            "bias", nn.Parameter(self.b2.new_empty(self.out_features)) if bias else None
        )
        self.reset_parameters()

    @classmethod
    def from_dense(
        cls,
        weight: Any,
        num_blocks: int | tuple[int, int] | None = None,
        *,
        bias: Any = None,
        inner: int | None = None,
        permutation: Indices | None = None,
        perm_in: Indices | None = None,
        perm_out: Indices | None = None,
    ) -> GSLinear:
        """Return the layer whose W is nearest to `weight`, with the same dtype and device.

        Args:
            weight: A matrix of shape (out_features, in_features), or an `nn.Linear`.
            num_blocks: It and the arguments from `inner` on are those of `GSMatrix.from_dense`.
            bias: A vector to copy. By default that of the `nn.Linear`, and otherwise none.
        """
        if isinstance(weight, nn.Linear):
            weight, bias = weight.weight, weight.bias if bias is None else bias
        weight = as_tensor(weight, "weight")
        matrix = as_matrix(weight, "weight")
        rows, columns = matrix.shape
        if bias is not None and (bias := as_tensor(bias, "bias")).shape != (rows,):
            raise ValueError(f"bias must have shape ({rows},), got {tuple(bias.shape)}")
        layer = cls(
            columns,
            rows,
            bias is not None,
            "meta",  # no random initialisation
            weight.dtype,
            num_blocks=num_blocks,
            inner=inner,
            permutation=permutation,
            perm_in=perm_in,
            perm_out=perm_out,
        ).to_empty(device=weight.device)
        first, second = project(matrix, layer._plan)
        layer.load_state_dict(
            {"b1": first, "b2": second} | ({} if bias is None else {"bias": bias})
        )
        return layer

    @property
    def factors(self) -> tuple[Tensor, Tensor]:
        """(B1, B2): the parameters themselves."""
        return self.b1, self.b2

    @property
    def weight(self) -> Tensor:
        """`dense()`, for code that reads a linear layer's weight. Writing to it has no effect."""
        return self.dense()

    def dense(self) -> Tensor:
        """W, of shape (out_features, in_features)."""
        return self._wiring.dense(self.factors)

    def forward(self, x: Tensor) -> Tensor:
        """x W^T + bias on the last axis."""
        y = self._wiring.apply(self.factors, x)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def reset_parameters(self) -> None:
        """Draw a B1 that keeps the variance of its input, and a B2 and bias as `nn.Linear` does."""
        bounds = math.sqrt(3 / self.b1.shape[2]), math.sqrt(1 / self.b2.shape[2])
        for blocks, bound in zip(self.factors, bounds, strict=True):
            nn.init.uniform_(blocks, -bound, bound)
        if self.bias is not None:
            nn.init.uniform_(self.bias, -(self.in_features**-0.5), self.in_features**-0.5)

    def extra_repr(self) -> str:
        (k1, height, _), (k2, _, _), _ = self._plan
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, "
            f"bias={self.bias is not None}, num_blocks={(k1, k2)}, inner={k1 * height}"
        )
