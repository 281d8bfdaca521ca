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
    invert_permutation,
    make_layout,
)
from groupshuffle._layout.layout import Places, Sizes, check_tie, tie_by_size
from groupshuffle._layout.padding import Padding
from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed

Shape = tuple[int, int, int]
Tie = tuple[int, ...] | None


class Chain:
    """The structure of A = P_out · B_m · P_(m-1) ⋯ P_1 · B_1 · P_in. Never change one.

    `shapes` gives (unique blocks, rows, columns) for each factor, and `ties` the unique block at
    each place on its diagonal, or None where nothing is shared. `paddings` has None for a factor
    whose blocks are equal. `forwards` and `backwards` multiply by `operands`.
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
        # Now, as they cannot be built while compiling.
        self.forwards = Wiring(wiring.permutations, self._cuts) if any(self.paddings) else wiring
        self.backwards = self.forwards.reversed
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

    @cached_property
    def sizes(self) -> tuple[tuple[int, ...], ...]:
        """For each factor, the rows of the block at each place."""
        shapes = map(self.block_shapes, range(len(self.shapes)))
        return tuple(tuple(own[u][0] for u in self.places(i)) for i, own in enumerate(shapes))

    @cached_property
    def _cuts(self) -> tuple[Layout, ...]:
        return tuple(make_layout(sum(sizes), (sizes, sizes)) for sizes in self.sizes)

    def spread(self, index: int, device: torch.device) -> Places:
        """Where the features stand in the blocks of one square factor."""
        return self._cuts[index].places(device)[0]

    @property
    def transposed(self) -> Chain:
        shapes = [(count, columns, rows) for count, rows, columns in reversed(self.shapes)]
        return Chain(self.wiring.reversed, shapes, self.ties[::-1], self.paddings[::-1])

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

    def operands(self, factors: Sequence[Tensor]) -> list[Tensor]:
        """`untied`, with zeros for the padding."""
        pairs = zip(factors, self.paddings, strict=True)
        return self.untied([b if padding is None else padding.zeroed(b) for b, padding in pairs])

    def times(self, index: int, blocks: Tensor, columns: Tensor) -> Tensor:
        """One square factor, given by its unique blocks, times a matrix."""
        tie, padding = self._ties.on(blocks.device)[index], self.paddings[index]
        blocks = blocks if padding is None else padding.zeroed(blocks)
        blocks = blocks if tie is None else blocks[tie]
        if padding is None:
            return (blocks @ columns.unflatten(0, blocks.shape[:2])).flatten(0, 1)
        features, slots = self.spread(index, blocks.device)
        return (blocks @ columns[features]).flatten(0, 1)[slots]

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
    sizes: Sequence[Sizes],
    share: Share = None,
    permutations: Sequence[Indices] | None = None,
    perm_in: Indices | None = None,
    perm_out: Indices | None = None,
) -> Chain:
    """Validate the arguments of `GSDeepOrthogonal`, and fill in their defaults."""
    layouts = [make_layout(n, (size, size)) for size in sizes]
    listed = [layout.sizes[0] for layout in layouts]
    with building_constants():
        if permutations is None:
            permutations = [layout.permutation for layout in layouts[:-1]]
        wiring = Wiring.checked([n] * (len(sizes) + 1), permutations, perm_in, perm_out)
        if perm_out is None:
            total = torch.arange(n)
            for sigma in wiring.permutations[1:-1]:
                total = sigma[total]
            wiring = Wiring([*wiring.permutations[:-1], invert_permutation(total)])
        maps = enumerate(zip(_sharing_maps(share, listed), listed, strict=True))
        ties = [check_tie(tie, own, f"share[{index}]") for index, (tie, own) in maps]
    tied = [make_layout(n, (s, s), (tie, None)) for s, tie in zip(sizes, ties, strict=True)]
    return Chain(wiring, [t.shapes[0] for t in tied], ties, [t.paddings[0] for t in tied])


def _sharing_maps(share: Any, sizes: Sequence[Sequence[int]]) -> Sequence[Any]:
    names = [f"b{index + 1}" for index in range(len(sizes))]
    everything = ("all", "both") if len(sizes) == 2 else ("all",)
    if share is None or (isinstance(share, str) and share in (*names, *everything)):
        named = zip(names, sizes, strict=True)
        return [tie_by_size(own) if share in (name, *everything) else None for name, own in named]
    if isinstance(share, str) or not isinstance(share, Sequence) or len(share) != len(sizes):
        raise ValueError(
            f"share must be None, 'b1' to '{names[-1]}', 'all' or {len(sizes)} sharing maps, one "
            f"for each factor, got {share!r}"
        )
    return share
