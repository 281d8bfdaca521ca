"""The fixed structure of A = P_out · B2 · P · B1 · P_in."""

import math
import zlib
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from groupshuffle._layout.overlap import Overlap
from groupshuffle._layout.permutations import (
    Indices,
    building_constants,
    check_permutation,
    index_vector,
    invert_permutation,
    perfect_shuffle,
    positive_int,
)
from groupshuffle._layout.placement import Placed

BlockSize = int | Sequence[int]
Share = str | Sequence[Indices | None] | None
_Frozen = tuple[int, ...] | None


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


class LayoutKey(NamedTuple):
    """A layout as plain values; None stands for the default."""

    n: int
    block_size: tuple[int, int]
    share: tuple[_Frozen, _Frozen]
    permutation: _Frozen
    perm_in: _Frozen
    perm_out: _Frozen


class Layout:
    """Sizes, permutations and sharing. Get one from `make_layout`, and never change it."""

    def __init__(self, key: LayoutKey) -> None:
        self.key = key
        self._hash = hash(key)
        self.digest = zlib.crc32(repr(tuple(key)).encode())  # Stored in state dicts.
        self.n = key.n
        self.b1, self.b2 = key.block_size
        self.k1, self.k2 = self.n // self.b1, self.n // self.b2
        self.tie1, self.tie2 = (None if tie is None else torch.tensor(tie) for tie in key.share)
        self.u1 = self.k1 if self.tie1 is None else int(self.tie1.max()) + 1
        self.u2 = self.k2 if self.tie2 is None else int(self.tie2.max()) + 1
        self.shapes = ((self.u1, self.b1, self.b1), (self.u2, self.b2, self.b2))
        self.shared = self.u1 < self.k1 or self.u2 < self.k2
        self.standard = not (key.permutation or key.perm_in or key.perm_out)
        self.merges = self.standard and self.k1 % self.b2 == 0  # A has blocks of b1·b2.

        shuffle = perfect_shuffle(self.b1, self.k1)
        self.permutation = torch.tensor(key.permutation) if key.permutation else shuffle
        unshuffle = invert_permutation(self.permutation)
        self.perm_in = torch.tensor(key.perm_in) if key.perm_in else torch.arange(self.n)
        self.perm_out = torch.tensor(key.perm_out) if key.perm_out else unshuffle

        forward = (self.perm_in, self.permutation, self.perm_out)
        gather_in, gather_mid, gather_out = map(invert_permutation, forward)
        self._indices = Placed((gather_in, gather_mid, gather_out, *forward, self.tie1, self.tie2))

    def indices(self, device: torch.device) -> LayoutIndices:
        return LayoutIndices(*self._indices.on(device))

    @cached_property
    def overlap(self) -> Overlap:
        with building_constants():
            tie1 = torch.arange(self.k1) if self.tie1 is None else self.tie1
            tie2 = torch.arange(self.k2) if self.tie2 is None else self.tie2
            return Overlap(self.b1, self.b2, tie1, tie2, self.permutation)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Layout) and self.key == other.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return make_layout, tuple(self.key)


def divisors(n: int) -> list[int]:
    small = [d for d in range(1, math.isqrt(n) + 1) if n % d == 0]
    return sorted({*small, *(n // d for d in small)})


def _check_block_sizes(n: int, block_size: Any) -> tuple[int, int]:
    block_size = block_size.tolist() if hasattr(block_size, "tolist") else block_size
    pair = block_size if isinstance(block_size, Sequence) else (block_size, block_size)
    if isinstance(pair, str) or len(pair) != 2:
        raise ValueError(f"block_size must be an integer or a pair (b1, b2), got {block_size!r}")
    b1, b2 = (positive_int(size, "block_size") for size in pair)
    for size in (b1, b2):
        if n % size:
            valid = divisors(n)
            near = [d for d in valid if d < size][-1:] + [d for d in valid if d > size][:1]
            raise ValueError(
                f"block_size {size} does not divide n = {n}; "
                f"the nearest sizes that do: {' and '.join(map(str, near))}"
            )
    return b1, b2


def _unless_default(vector: Tensor, default: Tensor) -> _Frozen:
    return None if torch.equal(vector, default) else tuple(vector.tolist())


def _check_tie(tie: Any, count: int, name: str) -> _Frozen:
    if tie is None:
        return None
    vector = index_vector(tie, count, f"{name} (one entry per block)")
    used = vector.unique()
    if not torch.equal(used, torch.arange(len(used))):
        raise ValueError(
            f"{name} must number the unique blocks 0, 1, 2, ... without gaps, "
            f"but uses {used[:12].tolist()}"
        )
    return _unless_default(vector, torch.arange(count))


def _check_share(share: Any, k1: int, k2: int) -> tuple[_Frozen, _Frozen]:
    if share is None or (isinstance(share, str) and share in ("b1", "b2", "both")):
        share = (
            [0] * k1 if share in ("b1", "both") else None,
            [0] * k2 if share in ("b2", "both") else None,
        )
    if isinstance(share, str) or not isinstance(share, Sequence) or len(share) != 2:
        raise ValueError(
            f"share must be None, 'b1', 'b2', 'both' or a pair of sharing maps, got {share!r}"
        )
    return _check_tie(share[0], k1, "share[0]"), _check_tie(share[1], k2, "share[1]")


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
    b1, b2 = _check_block_sizes(n, block_size)

    def given(sigma: Indices | None, default: Tensor, name: str) -> _Frozen:
        if sigma is None:
            return None
        return _unless_default(check_permutation(sigma, n, name), default)

    with building_constants():
        shuffle = perfect_shuffle(b1, n // b1)
        inner = given(permutation, shuffle, "permutation")
        unshuffle = invert_permutation(torch.tensor(inner) if inner else shuffle)
        key = LayoutKey(
            n,
            (b1, b2),
            _check_share(share, n // b1, n // b2),
            inner,
            given(perm_in, torch.arange(n), "perm_in"),
            given(perm_out, unshuffle, "perm_out"),
        )
        return _interned(key)
