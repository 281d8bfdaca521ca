"""The permutations around a chain of block-diagonal factors, and the product through them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels.native_token import token_product
from groupshuffle._layout import Layout, check_permutation, invert_permutation
from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed


@lru_cache(maxsize=128)
def _indices(permutations: tuple[tuple[int, ...], ...]) -> Placed:
    """P_in itself, then for each P the rows with P X = X[gather], or None for the identity.

    Like layers get the same object, and so can share a compiled graph.
    """
    with building_constants():
        sigmas = [torch.tensor(sigma) for sigma in permutations]
        gathers = (None if (s.diff() == 1).all() else invert_permutation(s) for s in sigmas)
        return Placed((sigmas[0], *gathers))


@lru_cache(maxsize=128)
def _padded_indices(permutations: tuple[tuple[int, ...], ...], cuts: tuple[Layout, ...]) -> Placed:
    """The same, but each gather also drops one factor's padding and fills in that of the next."""
    with building_constants():
        gathers = [invert_permutation(torch.tensor(sigma)) for sigma in permutations]
        for index, cut in enumerate(cuts):
            features, slots = cut.places(torch.device("cpu"))[0]
            gathers[index] = gathers[index][features.flatten()]
            gathers[index + 1] = slots[gathers[index + 1]]
        return Placed((None, *gathers))


class Wiring:
    """P_in, the m - 1 inner permutations and P_out, as CPU index tensors.

    With `cuts`, factors are square blocks padded with zeros, each cut as B1 is in its layout.
    """

    def __init__(self, permutations: Sequence[Tensor], cuts: tuple[Layout, ...] = ()) -> None:
        self.permutations, self.cuts = tuple(permutations), cuts
        with building_constants():
            self.key = tuple(tuple(sigma.tolist()) for sigma in self.permutations)
            self._indices = _padded_indices(self.key, cuts) if cuts else _indices(self.key)
            _, *gathers = self._indices.on(torch.device("cpu"))
        self._gathers = [
            (len(sigma), 0 if gather is None else gather.data_ptr())
            for sigma, gather in zip(self.key, gathers, strict=True)
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {"permutations": [list(sigma) for sigma in self.key], "cuts": self.cuts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        with building_constants():
            permutations = [torch.as_tensor(sigma) for sigma in state["permutations"]]
            Wiring.__init__(self, permutations, state.get("cuts", ()))

    @classmethod
    def checked(
        cls, widths: Sequence[int], permutations: Sequence[Any], perm_in: Any, perm_out: Any
    ) -> Wiring:
        """Validate users' permutations against the m + 1 widths; None is the identity."""
        count = len(widths) - 2
        if len(permutations) != count:
            raise ValueError(
                f"permutations must list {count} index tensor(s), one between each two of the "
                f"{count + 1} factor(s), got {len(permutations)}; those at the two ends go in "
                "perm_in and perm_out"
            )
        names = ["perm_in", *(f"permutations[{i}]" for i in range(count)), "perm_out"]
        values = [perm_in, *permutations, perm_out]
        with building_constants():
            return cls(
                [
                    torch.arange(width) if value is None else check_permutation(value, width, name)
                    for value, width, name in zip(values, widths, names, strict=True)
                ]
            )

    @cached_property
    def reversed(self) -> Wiring:
        """The wiring of the transpose and of the inverse."""
        with building_constants():
            inverses = [invert_permutation(sigma) for sigma in self.permutations[::-1]]
            return Wiring(inverses, self.cuts[::-1])

    def multiply(self, factors: Sequence[Tensor], columns: Tensor) -> Tensor:
        """Return A @ columns. With features along rows, a shuffle copies whole rows."""
        _, first, *gathers = self._indices.on(columns.device)
        count = columns.shape[1]
        if first is not None:
            columns = columns.index_select(0, first)
        for blocks, gather in zip(factors, gathers, strict=True):
            k, height, width = blocks.shape
            columns = torch.bmm(blocks, columns.reshape(k, width, count)).reshape(k * height, count)
            if gather is not None:
                columns = columns.index_select(0, gather)
        return columns

    def apply(self, factors: Sequence[Tensor], x: Tensor, bias: Tensor | None = None) -> Tensor:
        """Return x @ A.T + bias, acting on the last axis."""
        width, height = len(self.key[0]), len(self.key[-1])
        if x.ndim == 0 or x.shape[-1] != width:
            raise ValueError(f"the input's last axis must have size {width}, got {tuple(x.shape)}")
        if not (self.cuts or torch.compiler.is_compiling()):
            y = token_product(x, factors, bias, self._gathers)
            if y is not None:
                return y
        columns = self.multiply(factors, x.reshape(-1, width).T)
        # No view, as FSDP2 would lose track of one that is then changed in place.
        y = columns.T.reshape(*x.shape[:-1], height).clone(memory_format=torch.contiguous_format)
        return y if bias is None else y + bias.to(y.dtype)

    def dense(self, factors: Sequence[Tensor]) -> Tensor:
        """Return A, expanding the first factor by placement instead of a product."""
        first = factors[0]
        if self.cuts:
            eye = torch.eye(len(self.key[0]), dtype=first.dtype, device=first.device)
            return self.multiply(factors, eye)
        k, height, width = first.shape
        matrix = torch.diag_embed(first.permute(1, 2, 0)).permute(2, 0, 3, 1)
        matrix = matrix.reshape(k * height, k * width)
        perm_in, gather_in, *gathers = self._indices.on(first.device)
        if gather_in is not None:
            matrix = matrix[:, perm_in]
        for gather, blocks in zip(gathers, [*factors[1:], None], strict=True):
            if gather is not None:
                matrix = matrix.index_select(0, gather)
            if blocks is not None:
                matrix = (blocks @ matrix.unflatten(0, (len(blocks), -1))).flatten(0, 1)
        return matrix

    def sign(self) -> int:
        """The product of the permutations' determinants: -1 for each cycle of even length."""
        swaps = 0
        for sigma in self.permutations:
            with building_constants():  # Under torch.func, torch 2.7 cannot read even a constant.
                image = sigma.tolist()
            for start in range(len(image)):
                while (target := image[start]) != start:
                    image[start], image[target] = image[target], target
                    swaps += 1
        return -1 if swaps % 2 else 1
