"""Starting points for a fit, read from the target and the wiring instead of searched for."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._kernels.blocks import determinant_sign, polar_factor
from groupshuffle._layout.padding import unpadded


def peeled(chain: Chain, target: Tensor) -> list[Tensor]:
    """Take the factors off the target one by one, from B_1 on.

    A row of B_1 feeds only the outputs that its wire reaches, so it is the direction that those
    rows of the target have in common. Where each input has at most one path to each output, this
    finds the factors of a GS target exactly.
    """
    permutations = [sigma.to(target.device) for sigma in chain.wiring.permutations]
    rest, point = target[:, permutations[0].argsort()], []
    for index, reach in enumerate(_reaches(chain, permutations)[:-1]):
        count, size, _ = chain.shapes[index]
        grams = target.new_zeros(count, size, size, size)
        ranks = torch.zeros(count, size, dtype=torch.long, device=target.device)
        spans = pairwise(accumulate(chain.sizes[index], initial=0))
        for unique, (start, end) in zip(chain.places(index), spans, strict=True):
            reached, columns, own = reach[start:end], rest[:, start:end], end - start
            grams[unique, :own, :own, :own] += (columns.mH * reached[:, None]) @ columns
            # Wires that reach the same outputs share out the leading directions.
            ranks[unique, :own] = (reached[:, None] == reached).all(-1).tril(-1).sum(1)
        vectors = torch.linalg.eigh(grams).eigenvectors.flip(-1)
        rows = vectors.take_along_dim(ranks[..., None, None], -1)[..., 0].conj()
        point.append(unpadded(polar_factor, rows, chain.paddings[index]))
        rest = chain.times(index, point[-1].conj(), rest.T).T
        rest = rest[:, permutations[index + 1].argsort()]
    last = diagonal_blocks(chain, len(point), rest[permutations[-1]])
    return [*point, unpadded(polar_factor, last, chain.paddings[-1])]


def _reaches(chain: Chain, permutations: Sequence[Tensor]) -> list[Tensor]:
    """For each factor, whether each of its rows reaches each output."""
    reach = torch.eye(len(permutations[0]), dtype=torch.bool, device=permutations[0].device)
    reaches = []
    for sizes, sigma in zip(chain.sizes[::-1], permutations[::-1], strict=False):
        reaches.append(reach[sigma])
        reach = torch.cat([part.any(0).expand_as(part) for part in reaches[-1].split(sizes)])
    return reaches[::-1]


def diagonal_blocks(chain: Chain, index: int, matrix: Tensor) -> Tensor:
    """The blocks of `matrix` where a factor has its own, summed over shared ones."""
    features, padding = chain.spread(index, matrix.device).features, chain.paddings[index]
    blocks = matrix[features[:, :, None], features[:, None]]
    places = torch.tensor(chain.places(index), device=matrix.device)
    summed = matrix.new_zeros(chain.shapes[index]).index_add_(0, places, blocks)
    return summed if padding is None else padding.zeroed(summed)


def with_determinants_moved(chain: Chain, point: Sequence[Tensor]) -> list[Tensor]:
    """The same matrix, with determinant one in all blocks but one of each connected group.

    A phase may move along a wire, from a column of one block to a row of another. Each block
    hands its determinant to its parent in a spanning tree. Shared factors take no part.
    """
    point = [blocks.clone() for blocks in point]
    # For each (factor, block): the block at the other end of a wire, and the two lines it joins.
    wires: dict[tuple[int, int], dict[tuple[int, int], tuple[int, int]]] = {}
    for index, sigma in enumerate(chain.wiring.key[1:-1]):
        if chain.ties[index] is None and chain.ties[index + 1] is None:
            rows, columns = (chain.spread(i, torch.device("cpu")).slots for i in (index, index + 1))
            for source, destination in zip(
                rows.tolist(), columns[list(sigma)].tolist(), strict=True
            ):
                early, row = divmod(source, chain.shapes[index][1])
                late, column = divmod(destination, chain.shapes[index + 1][2])
                wires.setdefault((index, early), {})[index + 1, late] = row, column
                wires.setdefault((index + 1, late), {})[index, early] = row, column
    parents: dict[tuple[int, int], tuple[int, int] | None] = {}
    for root in wires:
        queue = [] if root in parents else [root]
        parents.setdefault(root, None)
        for node in queue:
            children = [other for other in wires[node] if other not in parents]
            parents |= dict.fromkeys(children, node)
            queue += children
    for node, parent in reversed(parents.items()):
        if parent is not None:
            phase = determinant_sign(point[node[0]][node[1]])
            phase = phase.conj() if node < parent else phase
            (first, early), (second, late) = sorted((node, parent))
            row, column = wires[node][parent]
            point[first][early, row] *= phase
            point[second][late, :, column] *= phase.conj()
    return point
