"""The normal equations of the projection, on the entries that overlap.

The Gram matrix is G = [[D1, L], [Lᵀ, D2]]: D counts the positions of each entry, and L those that
two entries have in common. Vectors here hold one number per vertex of the overlap graph.
"""

import copy
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Self

import torch
from torch import Tensor

from groupshuffle._kernels.derivatives import may_be_differentiated
from groupshuffle._layout import Layout
from groupshuffle._layout.overlap import connected_components, rank_within
from groupshuffle._layout.permutations import building_constants
from groupshuffle._layout.placement import makes_stand_ins, moved

# Past these sizes the tables cost more than conjugate gradients at each solve.
_LARGEST_SYSTEM = 1024
_LARGEST_PROBE = 2**27
_ZERO = 1e-9  # The matrices are ratios of small counts, so true eigenvalues are far above this.
_TOLERANCES = {torch.float32: 3e-7, torch.float64: 1e-14}  # Of the relative residual.


def add_at(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Sum `values` into `size` bins along the last axis."""
    return values.new_zeros(*values.shape[:-1], size).index_add_(-1, index, values)


class NormalEquations:
    """Applies G⁺, or for SU the pseudo-inverse of G restricted to traceless blocks."""

    def __init__(self, layout: Layout, traceless: bool) -> None:
        graph = layout.overlap.graph
        self.entries1, self.entries2 = graph.entries1, graph.entries2
        self.size, self.blocks = len(graph.copies), layout.u1 + layout.u2
        self.copies, self.count = graph.copies.double(), layout.overlap.count.double()
        self.component, self.components = graph.component, len(graph.closed)
        self.diagonal = graph.diagonal.nonzero().flatten()
        self.diagonal_block = graph.block[self.diagonal]
        self.block_sizes = self.diagonal_block.bincount().double()
        on_first = torch.arange(self.size) < len(graph.entries1)
        length = graph.component.bincount().double().sqrt()
        self.null_basis = torch.where(on_first, 1, -1) * (graph.closed / length)[graph.component]

        # Eliminating the side with more entries leaves the smaller systems.
        keep_first = len(graph.entries1) <= len(graph.entries2)
        ends = (graph.ends1, graph.ends2)
        self.kept_ends, self.dropped_ends = ends if keep_first else ends[::-1]
        self.traceless = traceless
        self.on_host = self  # Converted copies keep pointing at this double-precision original.
        self.rounds: int | None = None  # Of conjugate gradients, where they cannot watch values.
        self.direct = self._tabulate_components((on_first == keep_first).nonzero().flatten())
        if traceless and self.direct:
            self.direct = self._tabulate_traces()

    def _tabulate_components(self, kept: Tensor) -> bool:
        """Invert the Schur complement of each connected component, into one sparse matrix."""
        component = self.component[kept]
        local, sizes = rank_within(component), component.bincount()
        largest = int(sizes.max())
        if largest > _LARGEST_SYSTEM or largest * len(self.count) > _LARGEST_PROBE // 4:
            return False
        # Components do not interact, so one probe reads a column of all of them.
        columns = []
        for position in range(largest):
            probe = add_at((local == position).double(), kept, self.size)
            through = self._to_kept(self._to_dropped(probe) / self.copies)
            columns.append((self.copies * probe - through)[kept])
        table, order = torch.stack(columns, -1), component.argsort(stable=True)
        parts = []
        for size in sizes.unique().tolist():
            members = order[sizes[component[order]] == size].view(-1, size)
            inverse = torch.linalg.pinv(table[members, :size], atol=_ZERO, hermitian=True)
            rows = kept[members][:, :, None].expand_as(inverse)
            parts.append((rows.flatten(), rows.mT.flatten(), inverse.flatten()))
        self.rows, self.columns, self.values = map(torch.cat, zip(*parts, strict=True))
        return True

    def _tabulate_traces(self) -> bool:
        """Tabulate the Lagrange multipliers of the conditions C x = 0 on the traces."""
        if self.blocks > _LARGEST_SYSTEM or self.blocks * self.size > _LARGEST_PROBE:
            return False
        responses = []
        for unit in torch.eye(self.blocks, dtype=torch.float64):
            probe = self.spread(unit)
            responses.append(
                torch.stack([self.traces(self._inverse(probe)), self.traces(self.null(probe))])
            )
        through_inverse, through_null = torch.stack(responses, 1)
        # Traces that a null vector can cancel cost nothing; only the rest need a multiplier.
        self.null_repair = torch.linalg.pinv(through_null, atol=_ZERO, hermitian=True)
        binding = torch.eye(self.blocks, dtype=torch.float64) - self.null_repair @ through_null
        self.multipliers = torch.linalg.pinv(
            binding @ through_inverse @ binding, atol=_ZERO, hermitian=True
        )
        return True

    def converted(self, device: torch.device, dtype: torch.dtype) -> Self:
        other = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(other, name, moved(value, device, dtype))
        if not self.direct and (device.type != "cpu" or makes_stand_ins()):
            with building_constants():
                other.rounds = self._rounds_for(dtype)
        return other

    def gather(self, first: Tensor, second: Tensor) -> Tensor:
        parts = (first.flatten(-3)[..., self.entries1], second.flatten(-3)[..., self.entries2])
        return torch.cat(parts, -1)

    def scatter(self, values: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Copies of the two factors with `values` at their overlapping entries."""
        split = len(self.entries1)
        return (
            first.flatten(-3).index_copy(-1, self.entries1, values[..., :split]).view(first.shape),
            second.flatten(-3)
            .index_copy(-1, self.entries2, values[..., split:])
            .view(second.shape),
        )

    def null(self, values: Tensor) -> Tensor:
        """The orthogonal projection onto the null space of G."""
        weights = add_at(values * self.null_basis, self.component, self.components)
        return weights[..., self.component] * self.null_basis

    def traces(self, values: Tensor) -> Tensor:
        return add_at(values[..., self.diagonal], self.diagonal_block, self.blocks)

    def spread(self, per_block: Tensor) -> Tensor:
        """The adjoint of `traces`."""
        return add_at(per_block[..., self.diagonal_block], self.diagonal, self.size)

    def _to_kept(self, values: Tensor) -> Tensor:
        return add_at(values[..., self.dropped_ends] * self.count, self.kept_ends, self.size)

    def _to_dropped(self, values: Tensor) -> Tensor:
        return add_at(values[..., self.kept_ends] * self.count, self.dropped_ends, self.size)

    def _inverse(self, right: Tensor) -> Tensor:
        right = right - self.null(right)
        reduced = right - self._to_kept(right / self.copies)
        kept = add_at(reduced[..., self.columns] * self.values, self.rows, self.size)
        solution = (right - self._to_dropped(kept)) / self.copies
        solution = solution.index_copy(-1, self.rows, kept[..., self.rows])
        return solution - self.null(solution)

    def solve(self, right: Tensor) -> Tensor:
        """The least-squares solution of smallest norm."""
        if not self.direct:
            solve = _Iterated.apply if may_be_differentiated([right]) else _Iterated.forward
            return solve(right, self)
        if not self.traceless:
            return self._inverse(right)
        # A null vector may carry part of `right` only through a multiplier, so remove that first.
        right = right - self.spread(self.traces(self.null(right)) @ self.null_repair.to(right))
        multipliers = self.traces(self._inverse(right)) @ self.multipliers.to(right)
        solution = self._inverse(right - self.spread(multipliers))
        return solution - self.null(self.spread(self.traces(solution) @ self.null_repair.to(right)))

    def _restrict(self, values: Tensor) -> Tensor:
        if not self.traceless:
            return values
        return values - self.spread(self.traces(values) / self.block_sizes)

    def _gram(self, values: Tensor) -> Tensor:
        return self._restrict(
            self.copies * values + self._to_kept(values) + self._to_dropped(values)
        )

    def _solve_iteratively(
        self, right: Tensor, tolerance: float, rounds: int | None = None
    ) -> tuple[Tensor, int]:
        """The solution, and the most rounds that a run of conjugate gradients took."""
        scale = right.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(right.dtype).tiny)
        right = right / scale
        enough = tolerance**2 * right.abs().square().sum(-1, keepdim=True)
        # Conjugate gradients diverge unless the part in the null space is removed first.
        unseen, before = self.null(right), 0
        if self.traceless:
            repair, before = _conjugate_gradients(
                lambda traces: self.traces(self.null(self.spread(traces))),
                self.traces(unseen),
                enough,
                rounds,
            )
            unseen = unseen - self.null(self.spread(repair))
        right = self._restrict(right - unseen)
        solution, taken = _conjugate_gradients(self._gram, right, enough, rounds)
        return scale * solution, max(before, taken)

    def _rounds_for(self, dtype: torch.dtype) -> int:
        """How many rounds suffice in `dtype`. Noise is the hardest case: it excites every mode."""
        seeded = torch.Generator().manual_seed(0)
        noise = torch.randn(2, self.size, dtype=torch.float64, generator=seeded)
        taken = self._solve_iteratively(noise, _TOLERANCES[dtype])[1]
        return taken + taken // 4 + 4  # Rounding delays convergence.


class _Iterated(torch.autograd.Function):
    """G⁺ is linear and symmetric, so it is its own derivative. The iterations' would be wrong."""

    @staticmethod
    def forward(right: Tensor, equations: NormalEquations) -> Tensor:
        if equations.rounds is not None:
            tolerance = _TOLERANCES[right.dtype.to_real()]
            return equations._solve_iteratively(right, tolerance, equations.rounds)[0]
        precise = right.to(torch.promote_types(right.dtype, torch.float64))
        solution, _ = equations.on_host._solve_iteratively(precise, _TOLERANCES[torch.float64])
        return solution.to(right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.equations = inputs[1]

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Any:
        return _Iterated.apply(upstream, ctx.equations), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: Any) -> Any:
        return _Iterated.apply(tangent, ctx.equations)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], right: Tensor, equations: Any) -> Any:
        return _Iterated.apply(right.movedim(in_dims[0], 0), equations), 0


def _conjugate_gradients(
    apply: Callable[[Tensor], Tensor], right: Tensor, enough: Tensor, rounds: int | None
) -> tuple[Tensor, int]:
    """Solve along the last axis, until the squared residual is at most `enough`.

    Given `rounds`, take that many without looking at any value. The best iterate is returned,
    since on a singular system those after the limit of the precision drift away.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(-1, keepdim=True)

    solution, residual, direction = torch.zeros_like(right), right, right
    size = inner(residual, residual)
    best, least = solution, size
    for taken in range(10 * right.shape[-1] + 100 if rounds is None else rounds):
        active = least > enough
        if rounds is None and not active.any():
            return best, taken
        image = apply(direction)
        length = torch.where(active, size / inner(direction, image), 0)
        solution, residual = solution + length * direction, residual - length * image
        previous, size = size, inner(residual, residual)
        direction = residual + torch.where(active, size / previous, 0) * direction
        better = size < least
        best, least = torch.where(better, solution, best), torch.where(better, size, least)
    if rounds is None:
        raise RuntimeError("the projection did not converge for this layout; use larger blocks")
    return best, rounds


@lru_cache(maxsize=64)
def normal_equations(
    layout: Layout, traceless: bool, device: torch.device, dtype: torch.dtype
) -> NormalEquations:
    """The equations with their tables on `device` in the real `dtype`."""
    with building_constants():
        if device.type == "cpu" and dtype == torch.float64:
            return NormalEquations(layout, traceless)
        exact = normal_equations(layout, traceless, torch.device("cpu"), torch.float64)
        return exact.converted(device, dtype)


def equations_for(layout: Layout, traceless: bool, like: Tensor) -> NormalEquations:
    """The equations for tensors such as `like`."""
    dtype = like.dtype.to_real()
    if torch.compiler.is_dynamo_compiling():  # It would look past the cache.
        return torch.compiler.disable(normal_equations)(layout, traceless, like.device, dtype)
    if not makes_stand_ins():
        return normal_equations(layout, traceless, like.device, dtype)
    exact = normal_equations(layout, traceless, torch.device("cpu"), torch.float64)
    return exact.converted(like.device, dtype)


def gauge_traces(layout: Layout) -> Tensor:
    """The traces of the diagonal null vectors, unsigned: a row a block, a column a vector."""
    graph = layout.overlap.graph
    component = graph.component[graph.diagonal].unique(return_inverse=True)[1]
    traces = torch.zeros(layout.u1 + layout.u2, int(component.max()) + 1, dtype=torch.float64)
    one = traces.new_ones(())
    return traces.index_put_((graph.block[graph.diagonal], component), one, accumulate=True)


def dimension(layout: Layout, group: str) -> int:
    """The number of free parameters, less those that only move between the factors."""
    with building_constants():
        graph = layout.overlap.graph
        closed = int(graph.closed.sum())
        sizes = [
            size
            for padding, (count, b, _) in zip(layout.paddings, layout.shapes, strict=True)
            for size in (padding.sizes if padding else [b] * count)
        ]
        if group in ("O", "SO"):
            free = sum(b * (b - 1) // 2 for b in sizes)
            return free - (closed - layout.overlap.symmetric_components()) // 2
        unitary = sum(b * b for b in sizes) - closed
        if group == "U":
            return unitary
        blocks = layout.u1 + layout.u2
        if layout.shared:
            return unitary - blocks + int(torch.linalg.matrix_rank(gauge_traces(layout)))
        # One overall phase is lost for each set of blocks that is cut off from the others.
        parts = connected_components(blocks, graph.block[graph.ends1], graph.block[graph.ends2])
        return unitary - int(parts.max()) - 1
