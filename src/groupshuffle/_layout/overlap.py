"""Where the supports of B2 and P·B1·Pᵀ meet, as a graph on the entries of the unique blocks.

A position (i, j) overlaps when i and j share a block on both sides; the diagonal always does.
Each such position links one entry of the first factor to one of the second.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed


def connected_components(count: int, left: Tensor, right: Tensor) -> Tensor:
    """Labels 0, 1, ... for `count` vertices joined by the edges (left[e], right[e])."""
    root = torch.arange(count)
    while not torch.equal(a := root[left], b := root[right]):
        root = root.scatter_reduce(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
        while not torch.equal(above := root[root], root):
            root = above
    return root.unique(return_inverse=True)[1]


def rank_within(groups: Tensor) -> Tensor:
    """For each element, how many earlier ones have the same group label."""
    order = groups.argsort(stable=True)
    sizes = groups.bincount()
    rank = torch.empty_like(groups)
    rank[order] = torch.arange(len(groups)) - (sizes.cumsum(0) - sizes)[groups[order]]
    return rank


def _pairs_within(groups: Tensor) -> tuple[Tensor, Tensor]:
    """Every ordered pair of indices with the same label, equal indices included."""
    order = groups.argsort(stable=True)
    sizes = groups[order].unique_consecutive(return_counts=True)[1]
    partners = sizes.repeat_interleave(sizes)
    first_partner = (sizes.cumsum(0) - sizes).repeat_interleave(sizes)
    rows = torch.repeat_interleave(partners)
    columns = torch.arange(len(rows)) + (first_partner - partners.cumsum(0) + partners)[rows]
    return order[rows], order[columns]


class OverlapGraph(NamedTuple):
    """The linked entries as vertices: those of the first factor, then those of the second."""

    entries1: Tensor  # Flat indices into the first factor.
    entries2: Tensor
    ends1: Tensor  # The two vertices of each link.
    ends2: Tensor
    copies: Tensor  # Per vertex: at how many positions its entry stands.
    block: Tensor  # Per vertex: its unique block, counting on through the second factor.
    diagonal: Tensor
    component: Tensor
    # Per component: no entry of it stands at a free position, so +c on the first side and -c on
    # the second cancel. These components span the freedom in choosing factors.
    closed: Tensor


class Overlap:
    """Links `first[e]` to `second[e]`, flat indices into the factors, at `count[e]` positions.

    Each feature has a row in each factor, counted through blocks of sizes `b1` and `b2`.
    """

    def __init__(
        self, b1: int, b2: int, tie1: Tensor, tie2: Tensor, rows1: Tensor, rows2: Tensor
    ) -> None:
        self.b1, self.b2 = b1, b2
        self.copies1, self.copies2 = tie1.bincount(), tie2.bincount()
        i, j = _pairs_within(rows1 // b1 * len(tie2) + rows2 // b2)
        self.disjoint = len(i) == len(rows1)
        first, second = (
            (tie[rows[i] // b] * b + rows[i] % b) * b + rows[j] % b
            for tie, rows, b in ((tie1, rows1, b1), (tie2, rows2, b2))
        )
        stride = len(self.copies2) * b2 * b2
        links, self.count = (first * stride + second).unique(return_counts=True)
        self.first, self.second = links // stride, links % stride
        counts = (self.count, self.copies1[:, None, None], self.copies2[:, None, None])
        self.tables = Placed((self.first, self.second, *(count.double() for count in counts)))

    @cached_property
    def graph(self) -> OverlapGraph:
        with building_constants():
            entries1, ends1 = self.first.unique(return_inverse=True)
            entries2, ends2 = self.second.unique(return_inverse=True)
            ends2 += len(entries1)
            block = torch.cat([entries1 // self.b1**2, entries2 // self.b2**2 + len(self.copies1)])
            diagonal = torch.cat(
                [e // b % b == e % b for e, b in ((entries1, self.b1), (entries2, self.b2))]
            )
            copies = torch.cat([self.copies1, self.copies2])[block]
            component = connected_components(len(block), ends1, ends2)
            linked = torch.zeros_like(copies)
            linked.index_add_(0, ends1, self.count).index_add_(0, ends2, self.count)
            closed = torch.ones(int(component.max()) + 1, dtype=torch.bool)
            closed[component[linked < copies]] = False
            return OverlapGraph(
                entries1, entries2, ends1, ends2, copies, block, diagonal, component, closed
            )

    def symmetric_components(self) -> int:
        """How many closed components hold the transpose of each of their entries."""
        graph, b = self.graph, self.b1
        entries = graph.entries1
        transposed = (entries // b**2 * b + entries % b) * b + entries // b % b
        own = graph.component[: len(entries)]
        mirrored = own[own == own[torch.searchsorted(entries, transposed)]].unique()
        return int(graph.closed[mirrored].sum())
