"""The first-order geometry, unchecked and batched over any leading axes.

Points and tangent vectors are tuples with one tensor of unique blocks per factor.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import (
    blockwise,
    polish,
    rotation,
    skew,
    traceless,
    unit_determinant,
)
from groupshuffle._layout import Layout
from groupshuffle._layout.padding import Padding
from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import Placed
from groupshuffle._manifold.tangent.equations import add_at, equations_for

Blocks = tuple[Tensor, ...]
Pair = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Geometry(ABC):
    """What an optimiser needs to know about the set that it moves on."""

    group: str
    retraction: str

    @property
    @abstractmethod
    def paddings(self) -> tuple[Padding | None, ...]:
        """Per factor: None unless its blocks have unequal sizes."""

    @abstractmethod
    def gradient(self, point: Blocks, euclidean: Blocks) -> Blocks:
        """The Riemannian gradient, from the Euclidean gradients for the blocks."""

    @abstractmethod
    def squared_norms(self, point: Blocks, euclidean: Blocks) -> list[Tensor]:
        """Per factor: its part of the squared norm of `gradient`."""

    @abstractmethod
    def away_from_identity(self, blocks: Tensor) -> Tensor:
        """One factor's part of the tangent vector that a decay towards I steps against."""

    @abstractmethod
    def motion(self, point: Blocks, vector: Iterable[Tensor], *, on_host: bool) -> Blocks:
        """A step along `vector`, in the form that `move` and `transport` take."""

    @abstractmethod
    def move(self, point: Blocks, motion: Blocks) -> Blocks:
        """The point that `motion` leads to."""

    @abstractmethod
    def transport(self, motion: Blocks, vector: Blocks) -> Blocks:
        """Carry `vector` to the tangent space at that point."""

    def repair(self, point: Blocks) -> Blocks:
        """Remove rounding error, which would otherwise add up over a long run."""
        return point

    def factor(self, index: int) -> "Geometry":
        """The geometry of one factor while any other stands still."""
        return self

    def zeroed(self, vector: Iterable[Tensor]) -> Blocks:
        """`vector` with zeros in the padding."""
        pairs = zip(self.paddings, vector, strict=True)
        return tuple(part if padding is None else padding.zeroed(part) for padding, part in pairs)

    def filled(self, point: Iterable[Tensor], diagonal: float = 1.0) -> Blocks:
        """`point` with the identity, times `diagonal`, in the padding."""
        return tuple(
            part if padding is None else padding.filled(part, diagonal)
            for padding, part in zip(self.paddings, point, strict=True)
        )

    def restrict(self, generator: Tensor, padding: Padding | None) -> Tensor:
        """The part of a generator that keeps the padding, and for SU the determinant."""
        if self.group == "SU":
            return traceless(generator, padding)
        return generator if padding is None else padding.zeroed(generator)


@dataclass(frozen=True)
class RotationGeometry(Geometry):
    """Orthogonal or unitary blocks. Tangent vectors are skew generators, and motions rotations."""

    @property
    @abstractmethod
    def on_left(self) -> tuple[bool, ...]:
        """Per factor: whether its generator Ω acts as Ω·B, and not as B·Ω."""

    @abstractmethod
    def solve(self, covector: Blocks) -> Blocks:
        """The tangent vector of smallest norm that `lower` takes to `covector`."""

    @abstractmethod
    def lower(self, vector: Blocks) -> Blocks:
        """The Gram operator: ⟨u, v⟩ is the plain sum of products of u and lower(v)."""

    def covector(self, point: Blocks, euclidean: Blocks) -> Blocks:
        """Euclidean gradients for the blocks, as gradients for their generators."""
        return tuple(
            skew(gradient @ blocks.mH if left else blocks.mH @ gradient)
            for left, blocks, gradient in zip(self.on_left, point, euclidean, strict=True)
        )

    def gradient(self, point: Blocks, euclidean: Blocks) -> Blocks:
        return self.solve(self.covector(point, euclidean))

    def squared_norms(self, point: Blocks, euclidean: Blocks) -> list[Tensor]:
        covector = self.covector(point, euclidean)
        return [dot(*pair) for pair in zip(covector, self.solve(covector), strict=True)]

    def away_from_identity(self, blocks: Tensor) -> Tensor:
        return skew(blocks)  # The gradient of ‖B − I‖²/2, on either side.

    def motion(self, point: Blocks, vector: Iterable[Tensor], *, on_host: bool) -> Blocks:
        return self.rotations(vector, inspect_norm=on_host)

    def rotations(self, vector: Iterable[Tensor], *, inspect_norm: bool = False) -> Blocks:
        turn = partial(rotation, method=self.retraction, inspect_norm=inspect_norm)
        return tuple(
            self._into_group(turn, part if padding is None else padding.zeroed(part), padding)
            for part, padding in zip(vector, self.paddings, strict=True)
        )

    def move(self, point: Blocks, motion: Blocks) -> Blocks:
        return self.rotate(point, motion)

    def rotate(self, point: Blocks, rotations: Blocks) -> Blocks:
        return tuple(
            turn @ blocks if left else blocks @ turn
            for left, blocks, turn in zip(self.on_left, point, rotations, strict=True)
        )

    def repair(self, point: Blocks) -> Blocks:
        pairs = zip(point, self.paddings, strict=True)
        return tuple(self._into_group(polish, part, padding) for part, padding in pairs)

    def _into_group(
        self, function: Callable[[Tensor], Tensor], blocks: Tensor, padding: Padding | None
    ) -> Tensor:
        """The unitary blocks that `function` gives, with the right padding and determinants."""
        if padding is not None:
            blocks = padding.filled(blockwise(function, blocks))
            return unit_determinant(blocks, padding) if self.group == "SU" else blocks
        if self.group == "SU":
            return blockwise(lambda part: unit_determinant(function(part)), blocks)
        return blockwise(function, blocks)


@lru_cache(maxsize=256)
def _per_block(values: tuple[int, ...]) -> Placed:
    with building_constants():
        return Placed([torch.tensor(values, dtype=torch.float64)[:, None, None]])


def per_block(values: tuple[int, ...], like: Tensor) -> Tensor:
    """One number for each block, or one for all, to broadcast against `like`."""
    return _per_block(values).on(like.device, like.dtype)[0]


@dataclass(frozen=True)
class FactorGeometry(RotationGeometry):
    """One block-diagonal factor moving alone, with `copies[p]` copies of its unique block p."""

    left: bool = True
    copies: tuple[int, ...] = (1,)
    padding: Padding | None = None

    @property
    def on_left(self) -> tuple[bool, ...]:
        return (self.left,)

    @property
    def paddings(self) -> tuple[Padding | None, ...]:
        return (self.padding,)

    def solve(self, covector: Blocks) -> Blocks:
        return (self.restrict(covector[0] / per_block(self.copies, covector[0]), self.padding),)

    def lower(self, vector: Blocks) -> Blocks:
        return self.zeroed([vector[0] * per_block(self.copies, vector[0])])

    def transport(self, rotations: Blocks, vector: Blocks) -> Blocks:
        back = rotations[0].mH
        moved = vector[0] @ back if self.left else back @ vector[0]
        return (self.restrict(skew(moved), self.padding),)


@dataclass(frozen=True)
class PairGeometry(RotationGeometry):
    """Both factors of a GS matrix, under the metric of the ambient space."""

    layout: Layout

    @property
    def on_left(self) -> tuple[bool, ...]:
        return (True, False)

    @property
    def paddings(self) -> tuple[Padding | None, ...]:
        return self.layout.paddings

    @property
    def is_complex(self) -> bool:
        return self.group in ("U", "SU")

    @property
    def coupled(self) -> bool:
        """Whether the generators of the two factors can have an entry in common."""
        return self.is_complex or not self.layout.overlap.disjoint

    def factor(self, index: int) -> FactorGeometry:
        copies = (self.layout.overlap.copies1, self.layout.overlap.copies2)[index]
        structure = (index == 0, tuple(copies.tolist()), self.paddings[index])
        return FactorGeometry(self.group, self.retraction, *structure)

    def _tables(self, like: Tensor) -> Blocks:
        return self.layout.overlap.tables.on(like.device, like.dtype)

    def seen_by_second(self, first: Tensor) -> Tensor:
        return seen_by_second(self.layout, first)

    def seen_by_first(self, second: Tensor) -> Tensor:
        return seen_by_first(self.layout, second)

    def lower(self, vector: Blocks) -> Pair:
        first, second = self.zeroed(vector)
        *_, copies1, copies2 = self._tables(first)
        return (
            first * copies1 + self.seen_by_first(second),
            second * copies2 + self.seen_by_second(first),
        )

    def solve(self, covector: Blocks) -> Pair:
        first, second = self.zeroed(covector)
        if self.layout.shared:
            *_, copies1, copies2 = self._tables(first)
            first, second = first / copies1, second / copies2
        if not self.coupled:
            return first, second
        equations = equations_for(self.layout, self.group == "SU", first)
        return equations.scatter(equations.solve(equations.gather(*covector)), first, second)

    def inner(self, u: Blocks, v: Blocks) -> Tensor:
        first, second = self.lower(v)
        return dot(u[0], first) + dot(u[1], second)

    def transport(self, rotations: Blocks, vector: Blocks) -> Pair:
        return self.solve(self._carried_covector(rotations, vector))

    def _carried_covector(self, rotations: Blocks, vector: Blocks) -> Pair:
        def by_first(second: Tensor) -> Tensor:
            seen = self.seen_by_first(second)
            return seen.diagonal(0, -2, -1)[..., None].clone() if disjoint else seen

        def by_second(first: Tensor) -> Tensor:
            seen = self.seen_by_second(first)
            return seen.diagonal(0, -2, -1)[..., None, :].clone() if disjoint else seen

        def cross(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
            return skew(a * b + c * d if disjoint else a @ b + c @ d)

        disjoint = self.layout.overlap.disjoint  # Then each factor sees only a diagonal.
        back1, back2 = rotations[0].mH, rotations[1].mH
        moved1, moved2 = vector[0] @ back1, back2 @ vector[1]
        return (
            blockwise(cross, by_first(moved2), back1, by_first(back2), moved1),
            blockwise(cross, moved2, by_second(back1), back2, by_second(moved1)),
        )


def dot(u: Tensor, v: Tensor) -> Tensor:
    """The real part of the Frobenius product of two stacks of blocks."""
    return (u.conj() * v).real.sum((-3, -2, -1))


def between(x: Blocks, y: Blocks) -> Pair:
    """The rotations that take the factors of x to those of y."""
    return y[0] @ x[0].mH, x[1].mH @ y[1]


def seen_by_second(layout: Layout, first: Tensor) -> Tensor:
    """The diagonal blocks of P·first·Pᵀ, summed over the tied copies of B2."""
    source, target, count, *_ = layout.overlap.tables.on(first.device, first.dtype)
    return _carry(first, source, target, count, layout.shapes[1])


def seen_by_first(layout: Layout, second: Tensor) -> Tensor:
    """The diagonal blocks of Pᵀ·second·P, summed over the tied copies of B1."""
    target, source, count, *_ = layout.overlap.tables.on(second.device, second.dtype)
    return _carry(second, source, target, count, layout.shapes[0])


def _carry(
    blocks: Tensor, source: Tensor, target: Tensor, count: Tensor, shape: tuple[int, int, int]
) -> Tensor:
    values = blocks.flatten(-3)[..., source] * count
    return add_at(values, target, shape[0] * shape[1] * shape[2]).unflatten(-1, shape)
