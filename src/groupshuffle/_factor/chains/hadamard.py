"""Orthogonal and unitary matrices of any size whose entries are as equal as we can make them."""

from __future__ import annotations

import itertools
import math
from functools import cache

import torch
from torch import Tensor

from groupshuffle._layout import divisors


def flat_matrix(size: int, is_complex: bool) -> Tensor:
    """A Hadamard matrix if one is known, else the Fourier or the cosine transform, in double."""
    if has_hadamard(size):
        matrix = _hadamard(size) / math.sqrt(size)
        return matrix.to(torch.complex128) if is_complex else matrix
    index = torch.arange(size, dtype=torch.float64)
    if is_complex:
        return torch.exp(-2j * math.pi / size * (index.outer(index) % size)) / math.sqrt(size)
    matrix = torch.cos(math.pi / size * index.outer(index + 0.5))
    return matrix / matrix.norm(dim=1, keepdim=True)


def largest_entry(size: int, is_complex: bool) -> float:
    """A close bound on the entries of `flat_matrix`."""
    return math.sqrt((1 if is_complex or has_hadamard(size) else 2) / size)


@cache
def has_hadamard(size: int) -> bool:
    """Whether Sylvester's and Paley's constructions reach this order. They miss 92 first."""
    if size <= 2 or size % 4:
        return size <= 2
    return bool(_halves(size) or _paley_field(size))


def _halves(size: int) -> tuple[int, int] | None:
    pairs = ((d, size // d) for d in divisors(size)[1:-1])
    return next((pair for pair in pairs if all(map(has_hadamard, pair))), None)


def _paley_field(size: int) -> tuple[int, int] | None:
    """(p, k) for the field of p^k elements from which a Paley construction gives this order."""
    for order, remainder in ((size - 1, 3), (size // 2 - 1, 1)):
        if order > 1 and order % 4 == remainder:
            prime = divisors(order)[1]
            degree = round(math.log(order, prime))
            if prime**degree == order:
                return prime, degree
    return None


def _hadamard(size: int) -> Tensor:
    two = torch.tensor([[1.0, 1.0], [1.0, -1.0]], dtype=torch.float64)
    if size <= 2:
        return two[:size, :size]
    if halves := _halves(size):
        return torch.kron(_hadamard(halves[0]), _hadamard(halves[1]))
    field = _paley_field(size)
    assert field is not None
    conference = torch.nn.functional.pad(_jacobsthal(*field), (1, 0, 1, 0), value=1.0)
    conference[0, 0] = 0
    eye = torch.eye(len(conference), dtype=torch.float64)
    if len(conference) == size:
        conference[:, 0] *= -1
        return conference + eye
    return torch.kron(conference, two) + torch.kron(eye, two.flip(0) * two[1, :, None])


def _jacobsthal(prime: int, degree: int) -> Tensor:
    """χ(a − b) over a finite field, where χ is 1 on squares, −1 on the rest and 0 on 0.

    Elements are polynomials over the integers modulo `prime`, numbered by their coefficients.
    """
    order, weights = prime**degree, prime ** torch.arange(degree)
    powers = next(
        powers
        for reduction in itertools.product(range(prime), repeat=degree)
        if reduction[0] and len(powers := _powers_of_x(prime, reduction)) == order - 1
    )
    character = torch.zeros(order, dtype=torch.float64)
    character[torch.tensor(powers) @ weights] = 1 - 2 * (torch.arange(order - 1.0) % 2).double()
    digits = torch.arange(order)[:, None] // weights % prime
    return character[(digits[:, None] - digits) % prime @ weights]


def _powers_of_x(prime: int, reduction: tuple[int, ...]) -> list[list[int]]:
    """1, x, x², ... up to their first return to 1, where x^degree stands for `reduction`."""
    powers = [[1] + [0] * (len(reduction) - 1)]
    while True:
        *lower, top = powers[-1]
        power = [(c + top * r) % prime for c, r in zip([0, *lower], reduction, strict=True)]
        if power == powers[0]:
            return powers
        powers.append(power)
