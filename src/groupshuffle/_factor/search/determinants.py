"""Move determinants between blocks without changing the matrix.

The pair (B1, B2^H) and the pair (g B1, g B2^H) give the same matrix when the unitary g mixes only
wires of one cell and looks the same from every copy of a shared block. A fit over O or U becomes
one over SO or SU by finding the g that cancels every determinant.
"""

from __future__ import annotations

import math
from collections import Counter

import torch
from torch import Tensor

from groupshuffle._factor.search.coupling import Coupling, Pair
from groupshuffle._kernels.blocks import frobenius

Equation = tuple[dict[int, int], float]  # sum(coefficient * unknown) = value, modulo 1

SAME_EIGENVALUE = 1e-11


def cancel_determinants(coupling: Coupling, pair: Pair, generator: torch.Generator) -> Pair:
    """Return an equivalent pair with determinants one, as far as there is such a pair.

    Otherwise the blocks left over are those that cost least to correct.
    """
    bases, classes = _free_subspaces(coupling, generator)
    is_real = not pair[0].is_complex()
    turns = torch.cat([torch.linalg.slogdet(blocks).sign.angle() for blocks in pair]) / -math.tau
    # A correction costs about the pull's smallest singular value, which its inverse reveals.
    inverses = (
        coupling.unpadded(_inverse, side, coupling.pull(side, pair[1 - side]), padding=0)
        for side in (0, 1)
    )
    costs = [1 / frobenius(inverse).flatten().nan_to_num(math.inf) for inverse in inverses]
    members = classes[0].tolist() + classes[1].tolist()
    sizes = coupling.sizes[0] + coupling.sizes[1]
    order = torch.cat(costs).argsort(descending=True).tolist()
    equations: list[Equation] = [(Counter(members[i][: sizes[i]]), float(turns[i])) for i in order]
    known = _solve_modulo_one(equations, halves_only=is_real)
    solution = bases[0].new_tensor([known.get(i, 0.0) for i in range(1 + max(map(max, members)))])
    phases = (math.tau * solution).cos() if is_real else torch.exp(1j * math.tau * solution)
    first, second = (
        (basis * phases[labels][:, None]).to(blocks) @ basis.mT.to(blocks) @ blocks
        for basis, labels, blocks in zip(bases, classes, pair, strict=True)
    )
    return first, second


def _inverse(blocks: Tensor) -> Tensor:
    return torch.linalg.inv_ex(blocks)[0]


def _free_subspaces(coupling: Coupling, generator: torch.Generator) -> tuple[Pair, Pair]:
    """Return each block's basis and the class of each basis vector; a class takes any phase.

    The classes are the eigenspaces of a random symmetric g. Single wires would not do: under
    sharing, the only reflection available can be a swap of two wires. Padding sorts last, in a
    class of its own.
    """
    labels = _entry_classes(coupling)
    values = torch.randn(len(labels) + 1, dtype=torch.float64, device="cpu", generator=generator)
    values[0] = 0
    entries = values[labels].split([math.prod(shape) for shape in coupling.shapes])
    sides = [part.reshape(shape) for part, shape in zip(entries, coupling.shapes, strict=True)]
    sides = [part + part.mT for part in sides]
    beyond = 1 + max(float(frobenius(part).max()) for part in sides)
    for part, sizes in zip(sides, coupling.sizes, strict=True):
        padding = torch.arange(part.shape[1], device="cpu") >= part.new_tensor(sizes)[:, None]
        part.diagonal(dim1=1, dim2=2)[padding] = beyond
    first, second = map(torch.linalg.eigh, sides)
    spectrum, order = torch.cat([first.eigenvalues.flatten(), second.eigenvalues.flatten()]).sort()
    classes = torch.empty_like(order)
    classes[order] = (spectrum.diff(prepend=spectrum[:1]) > SAME_EIGENVALUE).cumsum(0)
    count = first.eigenvalues.numel()
    return (first.eigenvectors, second.eigenvectors), (
        classes[:count].reshape_as(first.eigenvalues),
        classes[count:].reshape_as(second.eigenvalues),
    )


def _entry_classes(coupling: Coupling) -> Tensor:
    """Label the entries of g's unique blocks on both sides: equal labels are tied, 0 is zero."""
    links, free = [], []
    offset = 0
    for side, (u, b, _) in enumerate(coupling.shapes):
        rows = [(cells.sources, cells.targets)[side].cpu() for cells in coupling.groups]
        entries = torch.cat([(r[:, :, None] * b + r[:, None, :] % b).flatten() for r in rows])
        # An entry may be non-zero only if it lies inside a cell in every copy of its block.
        inside = entries.bincount(minlength=u * b * b).reshape(u, b, b)
        free.append((inside == coupling.copies[side].cpu()).flatten())
        links.append(entries + offset)
        offset += u * b * b
    labels = torch.arange(1, offset + 1, device="cpu") * torch.cat(free)
    while not torch.equal(labels[links[0]], labels[links[1]]):
        lowest = torch.minimum(labels[links[0]], labels[links[1]])
        for ends in links:
            labels.scatter_reduce_(0, ends, lowest, "amin")
    return labels


def _solve_modulo_one(equations: list[Equation], halves_only: bool) -> dict[int, float]:
    """Solve integer equations modulo 1, dropping each that contradicts the earlier ones.

    Only whole multiples of an equation stay true, so elimination runs Euclid's algorithm. With
    `halves_only` every value is 0 or 1/2, and coefficients count modulo 2.
    """

    def subtract(row: Equation, pivot: Equation, times: int) -> Equation:
        counts = row[0]  # changed in place: rows grow long, while most pivots stay short
        for unknown, count in pivot[0].items():
            left = counts.pop(unknown, 0) - times * count
            if left := left % 2 if halves_only else left:
                counts[unknown] = left
        return counts, (row[1] - times * pivot[1]) % 1

    pivots: dict[int, Equation] = {}
    for equation in equations:
        row = subtract(({}, 0.0), equation, -1)
        while row[0]:
            lead = min(row[0])
            if lead not in pivots:
                pivots[lead] = row
                break
            row = subtract(row, pivots[lead], row[0][lead] // pivots[lead][0][lead])
            if lead in row[0]:
                row, pivots[lead] = pivots[lead], row
    solution: dict[int, float] = {}
    for lead in sorted(pivots, reverse=True):
        counts, value = pivots[lead]
        rest = sum(count * solution.get(unknown, 0.0) for unknown, count in counts.items())
        solution[lead] = (value - rest) % 1 / counts[lead]
    return solution
