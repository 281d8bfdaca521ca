"""Blocks of unequal sizes, held in one tensor.

Each block is the top left corner of one of the largest size. Around it a point has the identity,
and a tangent vector has zeros.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed


class Padding:
    """For tensors shaped (..., unique blocks, largest size, largest size)."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = tuple(sizes)
        self._hash = hash(self.sizes)
        self.members: dict[int, list[int]] = {}  # The blocks of each size.
        for index, own in enumerate(self.sizes):
            self.members.setdefault(own, []).append(index)
        with building_constants():
            size = torch.tensor(self.sizes, dtype=torch.float64)[:, None, None]
            row_inside = torch.arange(max(self.sizes))[:, None] < size
            self._tables = Placed((row_inside & row_inside.mT, size))

    def sizes_like(self, blocks: Tensor) -> Tensor:
        """The sizes, shaped (unique blocks, 1, 1), in the real dtype of `blocks`."""
        return self._tables.on(blocks.device, blocks.real.dtype)[1]

    def zeroed(self, blocks: Tensor) -> Tensor:
        return blocks.where(self._tables.on(blocks.device)[0], 0)

    def filled(self, blocks: Tensor, diagonal: float = 1.0) -> Tensor:
        eye = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
        return blocks.where(self._tables.on(blocks.device)[0], diagonal * eye)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Padding) and self.sizes == other.sizes

    def __reduce__(self) -> tuple[Any, ...]:
        return Padding, (self.sizes,)


def unpadded(
    function: Callable[[Tensor], Tensor],
    blocks: Tensor,
    padding: Padding | None,
    diagonal: float = 1.0,
) -> Tensor:
    """Apply a function to the blocks proper, and pad its results with `diagonal` times I."""
    if padding is None:
        return function(blocks)
    result = padding.filled(torch.zeros_like(blocks), diagonal).contiguous()
    for size, members in padding.members.items():
        result[members, :size, :size] = function(blocks[members, :size, :size])
    return result


def slots(sizes: Sequence[int], width: int) -> Tensor:
    """Where each feature stands once every block has been padded to `width`."""
    inside = torch.arange(width) < torch.tensor(sizes)[:, None]
    return inside.flatten().nonzero().flatten()


def shuffle(sizes: Sequence[int]) -> Tensor:
    """The perfect shuffle for any sizes: the first feature of each block, then the second, ..."""
    inside = torch.arange(max(sizes))[:, None] < torch.tensor(sizes)
    return (inside.flatten().cumsum(0) - 1).view(inside.shape).T[inside.T]


def completed(sources: Tensor, targets: Tensor, length: int) -> Tensor:
    """A permutation of `length` indices that takes `sources` to `targets`."""
    sigma, unused = torch.full((length,), -1), torch.ones(length, dtype=torch.bool)
    sigma[sources], unused[targets] = targets, False
    sigma[sigma < 0] = unused.nonzero().flatten()
    return sigma
