"""The fixed structure of A = P_out · B2 · P · B1 · P_in."""

import math
import zlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from groupshuffle._layout.overlap import Overlap
from groupshuffle._layout.padding import Padding, completed, shuffle, slots
from groupshuffle._layout.permutations import (
    Indices,
    building_constants,
    check_permutation,
    index_vector,
    invert_permutation,
    positive_int,
)
from groupshuffle._layout.placement import Placed

BlockSize = int | Sequence[int | Sequence[int]]
Share = str | Sequence[Indices | None] | None
_Frozen = tuple[int, ...] | None
Sizes = int | tuple[int, ...]  # Of one factor: a tuple only if its blocks are unequal.


class LayoutIndices(NamedTuple):
    """A layout's index tensors on one device. P x is x[..., gather_mid], and so on."""

    gather_in: Tensor
    gather_mid: Tensor
    gather_out: Tensor
    perm_in: Tensor
    permutation: Tensor
    perm_out: Tensor
    tie1: Tensor | None
    tie2: Tensor | None


class Places(NamedTuple):
    """Where the features stand in one factor's blocks, once those are padded."""

    features: Tensor  # Per block and row: its feature, or 0 in the padding.
    slots: Tensor  # Per feature: its row, counted through all blocks.


class LayoutKey(NamedTuple):
    """A layout as plain values; None stands for the default."""

    n: int
    block_size: tuple[Sizes, Sizes]
    share: tuple[_Frozen, _Frozen]
    permutation: _Frozen
    perm_in: _Frozen
    perm_out: _Frozen


class Layout:
    """Sizes, permutations and sharing. Get one from `make_layout`, and never change it.

    With blocks of unequal sizes, `b1` and `b2` are the largest, to which the others are padded.
    """

    def __init__(self, key: LayoutKey) -> None:
        self.key = key
        self._hash = hash(key)
        self.digest = zlib.crc32(repr(tuple(key)).encode())  # Stored in state dicts.
        self.n = key.n
        self.sizes = tuple(_listed(self.n, sizes) for sizes in key.block_size)
        self.b1, self.b2 = map(max, self.sizes)
        self.k1, self.k2 = map(len, self.sizes)
        self.paddings = tuple(map(_padding, key.block_size, key.share))
        self.padded = any(self.paddings)
        self.tie1, self.tie2 = (None if tie is None else torch.tensor(tie) for tie in key.share)
        self.u1 = self.k1 if self.tie1 is None else int(self.tie1.max()) + 1
        self.u2 = self.k2 if self.tie2 is None else int(self.tie2.max()) + 1
        self.shapes = ((self.u1, self.b1, self.b1), (self.u2, self.b2, self.b2))
        self.shared = self.u1 < self.k1 or self.u2 < self.k2
        self.standard = not (key.permutation or key.perm_in or key.perm_out)
        # Whether A has blocks of b1·b2.
        self.merges = self.standard and not self.padded and self.k1 % self.b2 == 0

        inner = key.permutation
        self.permutation = torch.tensor(inner) if inner else shuffle(self.sizes[0])
        unshuffle = invert_permutation(self.permutation)
        self.perm_in = torch.tensor(key.perm_in) if key.perm_in else torch.arange(self.n)
        self.perm_out = torch.tensor(key.perm_out) if key.perm_out else unshuffle

        forward = (self.perm_in, self.permutation, self.perm_out)
        gather_in, gather_mid, gather_out = map(invert_permutation, forward)
        self._indices = Placed((gather_in, gather_mid, gather_out, *forward, self.tie1, self.tie2))
        self._slots = slots(self.sizes[0], self.b1), slots(self.sizes[1], self.b2)
        features = map(_features, self._slots, (self.k1, self.k2), (self.b1, self.b2))
        self._places = Placed((*features, *self._slots))
        self.enlarged = self._enlarge() if self.padded else self

    @property
    def follows_from_shapes(self) -> bool:
        """Whether the shapes of the factors leave nothing open but what has its default."""
        has_sharing_maps = any(tie and any(tie) for tie in self.key.share)
        return self.standard and not self.padded and not has_sharing_maps

    def indices(self, device: torch.device) -> LayoutIndices:
        return LayoutIndices(*self._indices.on(device))

    def places(self, device: torch.device) -> tuple[Places, Places]:
        features1, features2, slots1, slots2 = self._places.on(device)
        return Places(features1, slots1), Places(features2, slots2)

    def _enlarge(self) -> "Layout":
        """A layout of equal blocks whose matrix, for zero-padded blocks, has ours in its corner."""
        small = min(self.b1, self.b2)  # Making the other a multiple of it keeps the width low.
        b1, b2 = (small * math.ceil(size / small) for size in (self.b1, self.b2))
        n = max(b1, b2) * math.ceil(max(self.k1 * b1, self.k2 * b2) / max(b1, b2))
        first, second, own = (
            slots(self.sizes[0], b1),
            slots(self.sizes[1], b2),
            torch.arange(self.n),
        )
        # Blocks that only fill up the width see zeros, so any block will do for them.
        share = [
            [*(tie or range(count)), *[0] * (n // size - count)]
            for tie, count, size in zip(self.key.share, (self.k1, self.k2), (b1, b2), strict=True)
        ]
        permutation = completed(first, second[self.permutation], n)
        perm_in, perm_out = (
            completed(own, first[self.perm_in], n),
            completed(second, self.perm_out, n),
        )
        return make_layout(n, (b1, b2), share, permutation, perm_in, perm_out)

    @cached_property
    def overlap(self) -> Overlap:
        with building_constants():
            tie1 = torch.arange(self.k1) if self.tie1 is None else self.tie1
            tie2 = torch.arange(self.k2) if self.tie2 is None else self.tie2
            second = self._slots[1][self.permutation]
            return Overlap(self.b1, self.b2, tie1, tie2, self._slots[0], second)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and self.key == other.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return make_layout, tuple(self.key)


def _listed(n: int, sizes: Sizes) -> tuple[int, ...]:
    return sizes if isinstance(sizes, tuple) else (sizes,) * (n // sizes)


def _padding(sizes: Sizes, tie: _Frozen) -> Padding | None:
    if not isinstance(sizes, tuple):
        return None
    unique = dict(zip(tie or range(len(sizes)), sizes, strict=True))
    return Padding([unique[index] for index in range(len(unique))])


def _features(rows: Tensor, count: int, size: int) -> Tensor:
    return rows.new_zeros(count * size).scatter(0, rows, torch.arange(len(rows))).view(count, size)


def divisors(n: int) -> list[int]:
    small = [d for d in range(1, math.isqrt(n) + 1) if n % d == 0]
    return sorted({*small, *(n // d for d in small)})


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _check_block_sizes(n: int, block_size: Any) -> tuple[Sizes, Sizes]:
    block_size = _plain(block_size)
    pair = block_size if isinstance(block_size, Sequence) else (block_size, block_size)
    if isinstance(pair, str) or len(pair) != 2:
        raise ValueError(
            "block_size must be an integer or a pair (b1, b2), each an integer or a list of the "
            f"sizes of that factor's blocks, got {block_size!r}"
        )
    return check_sizes(n, pair[0], 0), check_sizes(n, pair[1], 1)


def check_sizes(n: int, given: Any, index: int) -> Sizes:
    """One factor's entry of `block_size`."""
    given = _plain(given)
    if isinstance(given, Sequence) and not isinstance(given, str):
        sizes = tuple(positive_int(size, f"each size in block_size[{index}]") for size in given)
        if sum(sizes) != n:
            raise ValueError(
                f"the sizes in block_size[{index}] add up to {sum(sizes)}, not n = {n}"
            )
    else:  # The fewest blocks that are no larger, as equal as they can be.
        count = math.ceil(n / positive_int(given, "block_size"))
        small, larger = divmod(n, count)
        sizes = (small + 1,) * larger + (small,) * (count - larger)
    return sizes[0] if len(set(sizes)) == 1 else sizes


def _unless_default(vector: Tensor, default: Tensor) -> _Frozen:
    return None if torch.equal(vector, default) else tuple(vector.tolist())


def check_tie(tie: Any, sizes: Sequence[int], name: str) -> _Frozen:
    """A factor's sharing map, or None if it shares nothing."""
    if tie is None:
        return None
    vector = index_vector(tie, len(sizes), f"{name} (one entry per block)")
    used = vector.unique()
    if not torch.equal(used, torch.arange(len(used))):
        raise ValueError(
            f"{name} must number the unique blocks 0, 1, 2, ... without gaps, "
            f"but uses {used[:12].tolist()}"
        )
    if len(set(zip(vector.tolist(), sizes, strict=True))) > len(used):
        raise ValueError(f"{name} ties blocks of different sizes: {list(sizes)}")
    return _unless_default(vector, torch.arange(len(sizes)))


def tie_by_size(sizes: Sequence[int]) -> list[int]:
    """The sharing map that ties all blocks of one size."""
    distinct = list(dict.fromkeys(sizes))
    return [distinct.index(size) for size in sizes]


def _check_share(share: Any, *sizes: Sequence[int]) -> tuple[_Frozen, _Frozen]:
    if share is None or (isinstance(share, str) and share in ("b1", "b2", "both")):
        share = (
            tie_by_size(sizes[0]) if share in ("b1", "both") else None,
            tie_by_size(sizes[1]) if share in ("b2", "both") else None,
        )
    if isinstance(share, str) or not isinstance(share, Sequence) or len(share) != 2:
        raise ValueError(
            f"share must be None, 'b1', 'b2', 'both' or a pair of sharing maps, got {share!r}"
        )
    return check_tie(share[0], sizes[0], "share[0]"), check_tie(share[1], sizes[1], "share[1]")


_interned = lru_cache(maxsize=128)(Layout)


def make_layout(
    n: int,
    block_size: BlockSize,
    share: Share = None,
    permutation: Indices | None = None,
    perm_in: Indices | None = None,
    perm_out: Indices | None = None,
) -> Layout:
    """Validate the arguments. Equal layouts are one object, so their set-up is done once."""
    n = positive_int(n, "n")
    block_size = _check_block_sizes(n, block_size)
    first, second = (_listed(n, sizes) for sizes in block_size)

    def given(sigma: Indices | None, default: Tensor, name: str) -> _Frozen:
        if sigma is None:
            return None
        return _unless_default(check_permutation(sigma, n, name), default)

    with building_constants():
        usual = shuffle(first)
        inner = given(permutation, usual, "permutation")
        unshuffle = invert_permutation(torch.tensor(inner) if inner else usual)
        key = LayoutKey(
            n,
            block_size,
            _check_share(share, first, second),
            inner,
            given(perm_in, torch.arange(n), "perm_in"),
            given(perm_out, unshuffle, "perm_out"),
        )
        return _interned(key)
