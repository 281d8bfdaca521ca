"""The geometry of blocks that are merely invertible, unchecked and batched over leading axes.

A step adds a change to each block. A motion is the old point followed by the new one.
"""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import eye_like
from groupshuffle._layout import Layout
from groupshuffle._layout.padding import Padding
from groupshuffle._manifold.geometry import (
    Blocks,
    Geometry,
    dot,
    per_block,
    seen_by_first,
    seen_by_second,
)
from groupshuffle._manifold.groups import condition_bound

METRICS = ("relative", "frobenius")


@dataclass(frozen=True)
class InvertibleGeometry(Geometry):
    """Holds back any block that a step would take past `max_condition`.

    A retraction through the exponential would not do instead. It is invertible in exact arithmetic
    only, and it cannot cross det = 0, where descent in the Frobenius metric would then get stuck.
    """

    group: str = field(default="GL", init=False)
    retraction: str = field(default="sum", init=False)
    max_condition: float | None

    def changes(self, point: Blocks, vector: Blocks) -> Blocks:
        """What a tangent vector adds to the blocks."""
        return vector

    def away_from_identity(self, blocks: Tensor) -> Tensor:
        return blocks - eye_like(blocks)

    def motion(self, point: Blocks, vector: Iterable[Tensor], *, on_host: bool) -> Blocks:
        changes = self.changes(point, tuple(vector))
        wanted = self.filled(old + change for old, change in zip(point, changes, strict=True))
        triples = zip(point, wanted, self.paddings, strict=True)
        return (*point, *(self._if_regular(*triple, on_host) for triple in triples))

    def move(self, point: Blocks, motion: Blocks) -> Blocks:
        return motion[len(point) :]

    def _if_regular(
        self, old: Tensor, new: Tensor, padding: Padding | None, on_host: bool
    ) -> Tensor:
        limit = self.max_condition or torch.finfo(new.dtype).eps ** (-2 / 3)
        condition = condition_bound(new, padding)
        if on_host and (condition <= limit).all():
            return new
        # A block that was set beyond the limit may still come back.
        allowed = condition <= condition_bound(old, padding).clamp(min=limit)
        allowed &= condition.isfinite()
        if on_host and not allowed.all():
            warnings.warn(
                "a block of a GSInvertible skipped a step that would have taken it past "
                f"max_condition={limit:.3g}. If the loss stalls, lower the learning rate or raise "
                "max_condition, in float64 if need be",
                RuntimeWarning,
                stacklevel=2,
            )
        return new.where(allowed, old)


@dataclass(frozen=True)
class InvertibleFactor(InvertibleGeometry):
    """One factor under the Frobenius metric of its own blocks, each counted `copies` times."""

    copies: tuple[int, ...]
    padding: Padding | None

    @property
    def paddings(self) -> tuple[Padding | None, ...]:
        return (self.padding,)

    def gradient(self, point: Blocks, euclidean: Blocks) -> Blocks:
        return self.zeroed([euclidean[0] / per_block(self.copies, point[0])])

    def squared_norms(self, point: Blocks, euclidean: Blocks) -> list[Tensor]:
        (gradient,) = self.gradient(point, euclidean)
        return [dot(gradient, gradient * per_block(self.copies, gradient))]

    def transport(self, motion: Blocks, vector: Blocks) -> Blocks:
        return vector


@dataclass(frozen=True)
class RelativeFactor(InvertibleFactor):
    """One factor under the right-invariant metric: the vector Ω adds Ω·B, and has norm ‖Ω‖."""

    def changes(self, point: Blocks, vector: Blocks) -> Blocks:
        return (vector[0] @ point[0],)

    def away_from_identity(self, blocks: Tensor) -> Tensor:
        return eye_like(blocks) - torch.linalg.inv_ex(self.filled([blocks])[0]).inverse

    def gradient(self, point: Blocks, euclidean: Blocks) -> Blocks:
        return super().gradient(point, (euclidean[0] @ point[0].mH,))


@dataclass(frozen=True)
class InvertiblePair(InvertibleGeometry):
    """Both factors, unshared, under the metric of the ambient space.

    The cell of A that joins a block of B1 to one of B2 is U·V, for some columns U of the latter
    and as many rows V of the former. No two cells have a column or a row in common, so the
    projection is that of matrices of fixed rank, cell by cell. The entries that link the factors'
    overlap are those within a cell, which lets whole blocks do the work of all their cells.
    """

    layout: Layout

    @property
    def paddings(self) -> tuple[Padding | None, ...]:
        return self.layout.paddings

    def factor(self, index: int) -> InvertibleFactor:
        return geometry_of_factor(self.layout, index, "frobenius", self.max_condition)

    def gradient(self, point: Blocks, euclidean: Blocks) -> Blocks:
        """ΔV = (UᴴU)⁻¹ G_V (I − Π_V / 2) and ΔU = (I − Π_U / 2) G_U (VVᴴ)⁻¹.

        Π projects onto the span. The halves split evenly what either factor could do.
        """
        (first, second), (of_first, of_second) = point, self.zeroed(euclidean)
        layout = self.layout
        of_rows = self._inverse_gram(seen_by_second(layout, first @ first.mH), 1)
        of_columns = self._inverse_gram(seen_by_first(layout, second.mH @ second), 0)
        of_first, of_second = of_columns @ of_first, of_second @ of_rows
        # What both can do, as the Ω of U·Ω·V. Each factor finds it for itself.
        by_first = seen_by_first(layout, seen_by_second(layout, of_first @ first.mH) @ of_rows)
        by_second = seen_by_second(
            layout, of_columns @ seen_by_first(layout, second.mH @ of_second)
        )
        return of_first - by_first @ first / 2, of_second - second @ by_second / 2

    def _inverse_gram(self, gram: Tensor, index: int) -> Tensor:
        if (padding := self.paddings[index]) is not None:
            gram = padding.filled(gram)
        diagonal = gram.diagonal(0, -2, -1)
        if self.layout.overlap.disjoint:
            return diagonal.reciprocal().diag_embed()
        # A Gram matrix squares the condition number. This keeps it positive through the rounding.
        damping = diagonal * (gram.shape[-1] * torch.finfo(gram.dtype).eps)
        return torch.linalg.inv_ex(gram + damping.diag_embed()).inverse

    def squared_norms(self, point: Blocks, euclidean: Blocks) -> list[Tensor]:
        return [dot(*pair) for pair in zip(euclidean, self.gradient(point, euclidean), strict=True)]

    def transport(self, motion: Blocks, vector: Blocks) -> Blocks:
        """The projection of ΔU·V + U·ΔV, from its gradients for the new factors."""
        (first, second, new_first, new_second), (change1, change2) = motion, vector
        layout = self.layout
        of_first = (
            seen_by_first(layout, new_second.mH @ change2) @ first
            + seen_by_first(layout, new_second.mH @ second) @ change1
        )
        of_second = change2 @ seen_by_second(layout, first @ new_first.mH)
        of_second = of_second + second @ seen_by_second(layout, change1 @ new_first.mH)
        return self.gradient((new_first, new_second), (of_first, of_second))


def geometry_of_factor(
    layout: Layout, index: int, metric: str, max_condition: float | None
) -> InvertibleFactor:
    """That of one factor moving alone, as each does under the relative metric."""
    uses = Counter(layout.key.share[index] or [0])
    copies = tuple(uses[unique] for unique in range(len(uses)))
    kind = RelativeFactor if metric == "relative" else InvertibleFactor
    return kind(max_condition, copies, layout.paddings[index])
