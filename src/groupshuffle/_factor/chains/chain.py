"""All that is fixed about a chain of block-diagonal factors before any block has a value."""

from __future__ import annotations

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.chains.wiring import Wiring
from groupshuffle._layout import (
    Indices,
    Layout,
    Share,
    check_divides,
    invert_permutation,
    make_layout,
)
from groupshuffle._layout.layout import _check_tie
from groupshuffle._layout.padding import Padding
from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed

Shape = tuple[int, int, int]
Tie = tuple[int, ...] | None


class Chain:
    """The structure of A = P_out · B_m · P_(m-1) ⋯ P_1 · B_1 · P_in. Never change one.

    `shapes` gives (unique blocks, rows, columns) for each factor, and `ties` the unique block at
    each place on its diagonal, or None where nothing is shared. `paddings` has None for a factor
    whose blocks are equal, which all but those of a two-factor layout are.
    """

    def __init__(
        self,
        wiring: Wiring,
        shapes: Sequence[Shape],
        ties: Sequence[Tie] | None = None,
        paddings: Sequence[Padding | None] | None = None,
    ) -> None:
        self.wiring, self.shapes = wiring, tuple(shapes)
        self.ties = (None,) * len(shapes) if ties is None else tuple(ties)
        self.paddings = (None,) * len(shapes) if paddings is None else tuple(paddings)
        self.backwards = wiring.reversed  # Now, as it cannot be built while compiling.
        self._ties = _tie_indices(self.ties)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (self.wiring, self.shapes, self.ties, self.paddings)

    @cached_property
    def digest(self) -> int:
        """A checksum. State dicts store it, so it must never change."""
        sizes = (padding.sizes for padding in self.paddings if padding is not None)
        return zlib.crc32(repr((self.shapes, self.ties, self.wiring.key, *sizes)).encode())

    @cached_property
    def digests(self) -> tuple[int, ...]:
        """`digest`, and for two square factors that of the layout, which has the same matrix."""
        if len(self.shapes) != 2 or any(rows != columns for _, rows, columns in self.shapes):
            return (self.digest,)
        before, middle, after = self.wiring.key
        layout = make_layout(len(middle), self.sizes, self.ties, middle, before, after)
        return self.digest, layout.digest

    @property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """For each factor, the rows of the block at each place."""
        shapes = map(self.block_shapes, range(len(self.shapes)))
        return tuple(tuple(own[u][0] for u in self.places(i)) for i, own in enumerate(shapes))

    @property
    def transposed(self) -> Chain:
        shapes = [(count, columns, rows) for count, rows, columns in reversed(self.shapes)]
        return Chain(self.backwards, shapes, self.ties[::-1], self.paddings[::-1])

    @property
    def has_sharing_maps(self) -> bool:
        """Whether the shapes leave open which block stands where."""
        return any(tie and any(tie) for tie in self.ties)

    def is_wired_like(self, other: Chain) -> bool:
        return self.wiring.key == other.wiring.key

    def places(self, index: int) -> Sequence[int]:
        """The unique block at each place on the diagonal of one factor."""
        return self.ties[index] or range(self.shapes[index][0])

    def copies(self, index: int) -> tuple[int, ...]:
        """How often each unique block of one factor stands on its diagonal."""
        uses = Counter(self.places(index))
        return tuple(uses[unique] for unique in range(len(uses)))

    def block_shapes(self, index: int) -> list[tuple[int, int]]:
        """The rows and columns of each unique block of one factor, without padding."""
        (count, rows, columns), padding = self.shapes[index], self.paddings[index]
        return [(size, size) for size in padding.sizes] if padding else [(rows, columns)] * count

    def untied(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """The factors with every copy of a shared block written out."""
        pairs = zip(factors, self._ties.on(factors[0].device), strict=True)
        return [blocks if tie is None else blocks.index_select(0, tie) for blocks, tie in pairs]

    def written_out(self, factors: Sequence[Tensor]) -> list[Tensor | tuple[Tensor, ...]]:
        """`untied`, with each factor of unequal blocks as the tuple of them, without padding."""
        result: list[Tensor | tuple[Tensor, ...]] = [*self.untied(factors)]
        for index, padding in enumerate(self.paddings):
            if padding is not None:
                sizes = (padding.sizes[unique] for unique in self.places(index))
                pairs = zip(result[index], sizes, strict=True)
                result[index] = tuple(block[:size, :size] for block, size in pairs)
        return result


@lru_cache(maxsize=128)
def _tie_indices(ties: tuple[Tie, ...]) -> Placed:
    with building_constants():
        return Placed([None if tie is None else torch.tensor(tie) for tie in ties])


@lru_cache(maxsize=128)
def chain_of(layout: Layout) -> Chain:
    """The chain of a two-factor layout."""
    wiring = Wiring([layout.perm_in, layout.permutation, layout.perm_out])
    return Chain(wiring, layout.shapes, layout.key.share, layout.paddings)


def square_chain(
    n: int,
    sizes: Sequence[int],
    share: Share = None,
    permutations: Sequence[Indices] | None = None,
    perm_in: Indices | None = None,
    perm_out: Indices | None = None,
) -> Chain:
    """Validate the arguments of `GSDeepOrthogonal`, and fill in their defaults."""
    layouts = [make_layout(n, check_divides(n, size)) for size in sizes]
    counts = [layout.k1 for layout in layouts]
    with building_constants():
        if permutations is None:
            permutations = [layout.permutation for layout in layouts[:-1]]
        wiring = Wiring.checked([n] * (len(sizes) + 1), permutations, perm_in, perm_out)
        if perm_out is None:
            total = torch.arange(n)
            for sigma in wiring.permutations[1:-1]:
                total = sigma[total]
            wiring = Wiring([*wiring.permutations[:-1], invert_permutation(total)])
        maps = enumerate(zip(_sharing_maps(share, counts), counts, strict=True))
        ties = [_check_tie(tie, count, f"share[{index}]") for index, (tie, count) in maps]
    shapes = [
        (count if tie is None else max(tie) + 1, size, size)
        for count, size, tie in zip(counts, sizes, ties, strict=True)
    ]
    return Chain(wiring, shapes, ties)


def _sharing_maps(share: Any, counts: Sequence[int]) -> Sequence[Any]:
    names = [f"b{index + 1}" for index in range(len(counts))]
    everything = ("all", "both") if len(counts) == 2 else ("all",)
    if share is None or (isinstance(share, str) and share in (*names, *everything)):
        named = zip(names, counts, strict=True)
        return [[0] * count if share in (name, *everything) else None for name, count in named]
    if isinstance(share, str) or not isinstance(share, Sequence) or len(share) != len(counts):
        raise ValueError(
            f"share must be None, 'b1' to '{names[-1]}', 'all' or {len(counts)} sharing maps, one "
            f"for each factor, got {share!r}"
        )
    return share
