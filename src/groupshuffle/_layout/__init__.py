"""Permutations, sharing and overlap: all that is fixed before any block has a value."""

from groupshuffle._layout.layout import (
    BlockSize,
    Layout,
    Share,
    divisors,
    make_layout,
)
from groupshuffle._layout.permutations import (
    Indices,
    check_permutation,
    invert_permutation,
    perfect_shuffle,
    positive_int,
)

__all__ = [
    "BlockSize",
    "Indices",
    "Layout",
    "Share",
    "check_permutation",
    "divisors",
    "invert_permutation",
    "make_layout",
    "perfect_shuffle",
    "positive_int",
]
