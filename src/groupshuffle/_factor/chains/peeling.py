"""Starting points for a fit, read from the target and the wiring instead of searched for."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._kernels.blocks import determinant_sign, polar_factor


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
        for place, unique in enumerate(chain.places(index)):
            span = slice(place * size, (place + 1) * size)
            reached, columns = reach[span], rest[:, span]
            grams[unique] += (columns.mH * reached[:, None]) @ columns
            # Wires that reach the same outputs share out the leading directions.
            ranks[unique] = (reached[:, None] == reached).all(-1).tril(-1).sum(1)
        vectors = torch.linalg.eigh(grams).eigenvectors.flip(-1)
        rows = vectors.take_along_dim(ranks[..., None, None], -1)[..., 0].conj()
        point.append(polar_factor(rows))
        whole = point[-1][list(chain.places(index))]
        rest = torch.einsum("okc,krc->okr", rest.unflatten(1, (-1, size)), whole.conj()).flatten(1)
        rest = rest[:, permutations[index + 1].argsort()]
    last = diagonal_blocks(chain, len(point), rest[permutations[-1]])
    return [*point, polar_factor(last)]


def _reaches(chain: Chain, permutations: Sequence[Tensor]) -> list[Tensor]:
    """For each factor, whether each of its rows reaches each output."""
    reach = torch.eye(len(permutations[0]), dtype=torch.bool, device=permutations[0].device)
    reaches = []
    for (_, size, _), sigma in zip(chain.shapes[::-1], permutations[::-1], strict=False):
        reaches.append(reach[sigma])
        reach = reaches[-1].unflatten(0, (-1, size)).any(1).repeat_interleave(size, 0)
    return reaches[::-1]


def diagonal_blocks(chain: Chain, index: int, matrix: Tensor) -> Tensor:
    """The blocks of `matrix` where a factor has its own, summed over shared ones."""
    count, size, _ = chain.shapes[index]
    blocks = matrix.unflatten(1, (-1, size)).unflatten(0, (-1, size)).diagonal(0, 0, 2)
    places = torch.tensor(chain.places(index), device=matrix.device)
    return matrix.new_zeros(count, size, size).index_add_(0, places, blocks.permute(2, 0, 1))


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
            for source, destination in enumerate(sigma):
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
