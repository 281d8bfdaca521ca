"""Blocks that spread each input of a chain as evenly as possible over its outputs.

Where an input reaches an output along several paths, Hadamard blocks add up in some entries and
cancel in others. So a block is cut into smaller flat matrices, whose columns depend on disjoint
sets of inputs. Each entry of A is then a single product.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from itertools import accumulate, pairwise
from operator import or_
from typing import NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._factor.chains.hadamard import flat_matrix, largest_entry
from groupshuffle._factor.matrix import GSMatrix
from groupshuffle._layout import divisors
from groupshuffle._layout.permutations import building_constants

_PROBED_COLUMNS = 128
_MOST_FIRST_CUTS = 8


class _Piece(NamedTuple):
    """The rows and columns of a block that one flat matrix fills."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]


_Cut = tuple[_Piece, ...]  # Of one block.


def flat_blocks(chain: Chain, is_complex: bool) -> list[Tensor]:
    """Orthogonal or unitary unique blocks, in double precision on the CPU."""
    with building_constants():
        plan = _plan(chain, 1, is_complex)
        if plan is not None and all(len(cut) == 1 for cuts in plan for cut in cuts):
            return _filled(chain, plan, is_complex)
        return min(_candidates(chain, is_complex), key=lambda blocks: _peak(chain, blocks))


def _candidates(chain: Chain, is_complex: bool) -> Iterator[list[Tensor]]:
    """Cutting from either end, and the first factor too, may meet orders that have a Hadamard."""
    for side in (chain, chain.transposed):
        for count in divisors(min(side.shapes[0][1:])):
            if count <= _MOST_FIRST_CUTS and (plan := _plan(side, count, is_complex)):
                factors = _filled(side, plan, is_complex)
                yield factors if side is chain else [blocks.mT for blocks in reversed(factors)]
    # Irregular wiring leaves only tiny pieces. Signs then keep whole blocks from cancelling.
    whole = [
        [_dealt(*shape, 1) for shape in chain.block_shapes(index)]
        for index in range(len(chain.shapes))
    ]
    yield with_signs(chain, _filled(chain, whole, is_complex), torch.Generator().manual_seed(0))


def with_signs(
    chain: Chain, factors: Sequence[Tensor], generator: torch.Generator | None = None
) -> list[Tensor]:
    """Each column of each block with a random sign."""
    result = []
    for blocks, padding in zip(factors, chain.paddings, strict=True):
        shape = (len(blocks), 1, blocks.shape[2])
        bits = torch.randint(2, shape, generator=generator, device="cpu")
        signed = blocks * (2 * bits - 1)
        result.append(padding.filled(signed) if padding else signed)
    return result


def _peak(chain: Chain, factors: Sequence[Tensor]) -> float:
    """The largest entry over the root mean square, in a sample of the columns."""
    width = len(chain.wiring.permutations[0])
    chosen = torch.randperm(width, generator=torch.Generator().manual_seed(0))[:_PROBED_COLUMNS]
    probes = (torch.arange(width)[:, None] == chosen).to(factors[0].dtype)
    sizes = (GSMatrix._from_wiring(chain.written_out(factors), chain.wiring) @ probes).abs()
    return round(float(sizes.max() / sizes.square().mean().sqrt()), 6)


def _plan(chain: Chain, first_count: int, is_complex: bool) -> list[list[_Cut]] | None:
    """A cut for each unique block. A wire's reach has a bit for each first piece that feeds it."""
    plan: list[list[_Cut]] = []
    reach: list[int] = []
    for index, sigma in enumerate(chain.wiring.permutations[:-1]):
        places, shapes = chain.places(index), chain.block_shapes(index)
        if index == 0:
            cuts = [_dealt(*shape, first_count) for shape in shapes]
            incoming = []
            for place, unique in enumerate(places):
                bits = [1 << place * first_count + i for i in range(len(cuts[unique]))]
                incoming.append([bits[column % len(bits)] for column in range(shapes[unique][1])])
        else:
            reach = [reach[wire] for wire in sigma.argsort().tolist()]
            edges = accumulate((shapes[unique][1] for unique in places), initial=0)
            incoming = [reach[start:end] for start, end in pairwise(edges)]
            copies: list[list[list[int]]] = [[] for _ in shapes]
            for unique, wires in zip(places, incoming, strict=True):
                copies[unique].append(wires)
            cuts = [_best_cut(shapes[i][0], own, is_complex) for i, own in enumerate(copies)]
            if not all(cuts):
                return None
        plan.append(cuts)
        reach = []
        for unique, wires in zip(places, incoming, strict=True):
            outgoing: dict[int, int] = {}
            for rows, columns in cuts[unique]:
                outgoing |= dict.fromkeys(rows, reduce(or_, (wires[c] for c in columns)))
            reach += [outgoing[row] for row in range(len(outgoing))]
    return plan


def _dealt(rows: int, columns: int, count: int) -> _Cut:
    count = min(count, rows, columns)
    return tuple(
        _Piece(tuple(range(i, rows, count)), tuple(range(i, columns, count))) for i in range(count)
    )


def _best_cut(rows: int, copies: list[list[int]], is_complex: bool) -> _Cut:
    """The cut with the smallest entries that suits every copy of a block. Empty if none does."""
    columns = len(copies[0])
    stride = max(bits.bit_length() for copy in copies for bits in copy)
    reach = [sum(copy[c] << i * stride for i, copy in enumerate(copies)) for c in range(columns)]
    fewest = max(max(Counter(copy).values()) for copy in copies)
    counts = range(fewest, min(rows, columns) + 1)
    groups = next(filter(None, (_disjoint_groups(reach, count) for count in counts)), None)
    if groups is None:
        return ()
    even = [count for count in divisors(columns) if len(groups) < count < 2 * len(groups)]
    options = [groups, *filter(None, (_disjoint_groups(reach, c) for c in even if c <= rows))]
    groups = min(options, key=lambda o: max(largest_entry(len(group), is_complex) for group in o))
    return tuple(
        _Piece(group if rows == columns else tuple(range(i, rows, len(groups))), group)
        for i, group in enumerate(groups)
    )


def _disjoint_groups(reach: list[int], count: int) -> list[tuple[int, ...]] | None:
    """Deal the columns into `count` groups of like size, in none of which two reaches meet."""
    alike: dict[int, list[int]] = {}
    for column, bits in enumerate(reach):
        alike.setdefault(bits, []).append(column)
    groups: list[list[int]] = [[] for _ in range(count)]
    taken = [0] * count
    for bits, columns in alike.items():
        free = [i for i in range(count) if not taken[i] & bits]
        if len(free) < len(columns):
            return None
        for column, i in zip(columns, sorted(free, key=lambda i: len(groups[i])), strict=False):
            groups[i].append(column)
            taken[i] |= bits
    return [tuple(sorted(group)) for group in groups]


def _filled(chain: Chain, plan: list[list[_Cut]], is_complex: bool) -> list[Tensor]:
    flat = cache(flat_matrix)

    @cache
    def block(shape: tuple[int, int], cut: _Cut) -> Tensor:
        result = torch.zeros(shape, dtype=torch.complex128 if is_complex else torch.float64)
        result.diagonal()[sum(len(piece.rows) for piece in cut) :] = 1  # the padding
        for rows, columns in cut:
            matrix = flat(max(len(rows), len(columns)), is_complex)[: len(rows), : len(columns)]
            result[torch.tensor(rows)[:, None], torch.tensor(columns)] = matrix
        return result

    return [
        torch.stack([block(shape[1:], cut) for cut in cuts])
        for shape, cuts in zip(chain.shapes, plan, strict=True)
    ]
