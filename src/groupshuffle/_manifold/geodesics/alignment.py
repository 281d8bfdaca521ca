"""Choosing, among the factors of one matrix, those nearest to the identity.

(R1, R2) and (h1ᴴ·R1, R2·h2) are the same matrix when h2 = P·h1·Pᵀ. The pairs (h1, h2) that satisfy
this form an algebra, and its unitary elements are all the freedom there is. Everything here works
in double precision on the CPU, and its result does not depend on which factors it was given.
"""

import math

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import determinant_sign, eye_like, polar_factor, spectrum
from groupshuffle._manifold.geometry import Blocks, Pair, PairGeometry
from groupshuffle._manifold.tangent.equations import NormalEquations, gauge_traces, normal_equations

_MOST_CHOICES = 10  # Up to 2**10 choices of signs are compared by their true lengths.
_MOST_COMPARED = 2**20  # Entries, over all of those choices.


def _equations(geometry: PairGeometry) -> NormalEquations:
    return normal_equations(geometry.layout, False, torch.device("cpu"), torch.float64)


def _into_algebra(geometry: PairGeometry, first: Tensor, second: Tensor) -> Pair:
    equations = _equations(geometry)
    values = equations.null(equations.gather(first, -second))
    first, second = equations.scatter(values, torch.zeros_like(first), torch.zeros_like(second))
    return first, -second


def _nearest_gauge(geometry: PairGeometry, first: Tensor, second: Tensor) -> Blocks:
    # The shift settles ties within the algebra. The second round removes what a nearly singular
    # first one let leak out of it.
    pair: Blocks = (first, second)
    for shift in (1e-10, 0.0):
        inside = geometry.filled(_into_algebra(geometry, *pair))
        pair = tuple(polar_factor(part + shift * eye_like(part)) for part in inside)
    return pair


def _regauge(turns: Blocks, gauge: Blocks) -> Pair:
    return gauge[0].mH @ turns[0], turns[1] @ gauge[1]


def nearest_factors(geometry: PairGeometry, turns: Blocks) -> Pair:
    """The factors with the least ‖R1 − I‖² + ‖R2 − I‖², whatever their determinants."""
    return _regauge(turns, _nearest_gauge(geometry, turns[0], turns[1].mH))


def align(geometry: PairGeometry, turns: Blocks) -> tuple[Pair, bool]:
    """Near factors that have a logarithm in the group, and whether no others could be nearer."""
    nearest = nearest_factors(geometry, turns)
    if geometry.group == "U":
        return nearest, False
    if geometry.group == "SU":
        return _cancel_phases(geometry, nearest), False
    return _cancel_reflections(geometry, nearest)


def _cancel_reflections(geometry: PairGeometry, turns: Pair) -> tuple[Pair, bool]:
    """Give every block determinant 1, by the reflections of the algebra that cost least."""
    negative = torch.cat([determinant_sign(part) < 0 for part in turns])
    entries = sum(part.numel() for part in turns)
    small = not geometry.coupled and entries <= _MOST_COMPARED
    if not negative.any() and not small:
        return turns, False

    # Each eigenspace of this symmetric element is a reflection, and its eigenvalue the cost. The
    # noise separates equal eigenvalues that belong to different reflections.
    seeded = torch.Generator().manual_seed(0)
    noisy = (p + 1e-5 * torch.randn(p.shape, dtype=p.dtype, generator=seeded) for p in turns)
    symmetric = _into_algebra(geometry, *((part + part.mT) / 2 for part in noisy))
    (costs1, axes1), (costs2, axes2) = map(torch.linalg.eigh, geometry.filled(symmetric, 2))
    costs, order = torch.cat([costs1.flatten(), costs2.flatten()]).sort()
    reflection = torch.empty_like(order)
    reflection[order] = (costs.diff(prepend=costs[:1]) > 1e-13).cumsum(0)
    sizes = [costs1.shape[1]] * len(costs1) + [costs2.shape[1]] * len(costs2)
    flipped_blocks = [0] * (int(reflection.max()) + 1)
    blocks = torch.repeat_interleave(torch.tensor(sizes))
    for index, block in zip(reflection.tolist(), blocks.tolist(), strict=True):
        flipped_blocks[index] ^= 1 << block

    wanted = sum(1 << block for block in negative.nonzero().flatten().tolist())
    allowed = int(reflection[order[costs < 1.5]].max()) + 1  # The rest would flip the padding.
    choice, neutral = _solve_parities(flipped_blocks[:allowed], wanted)
    choices = [choice]
    exhaustive = (
        small and len(neutral) <= _MOST_CHOICES and entries << len(neutral) <= _MOST_COMPARED
    )
    if exhaustive:
        for other in neutral:
            choices += [earlier ^ other for earlier in choices]

    count = len(flipped_blocks)
    bits = torch.tensor([[int(bit) for bit in f"{c:0{count}b}"[::-1]] for c in choices])
    signs = (1.0 - 2 * bits[:, reflection]).double().split([costs1.numel(), costs2.numel()], 1)
    gauges = [
        (axes * sign.view(len(choices), len(axes), 1, -1)) @ axes.mT
        for axes, sign in zip((axes1, axes2), signs, strict=True)
    ]
    first, second = _regauge(turns, _nearest_gauge(geometry, *gauges))
    lengths = sum(
        (spectrum(part)[0].square().sum(-1) * copies).sum(-1)
        for part, copies in (
            (first, geometry.layout.overlap.copies1),
            (second, geometry.layout.overlap.copies2),
        )
    )
    best = int(torch.as_tensor(lengths).argmin())
    return (first[best], second[best]), exhaustive


def _solve_parities(effects: list[int], wanted: int) -> tuple[int, list[int]]:
    """Gaussian elimination over bits, preferring early effects.

    Returns a set of effects whose exclusive or is `wanted`, and some sets whose is nothing: all of
    a basis, unless that has more than _MOST_CHOICES members.
    """
    pivots: dict[int, tuple[int, int]] = {}

    def reduce(effect: int, members: int) -> tuple[int, int]:
        while effect.bit_length() in pivots:
            other, others = pivots[effect.bit_length()]
            effect, members = effect ^ other, members ^ others
        return effect, members

    neutral: list[int] = []
    for index, effect in enumerate(effects):
        effect, members = reduce(effect, 1 << index)
        if effect:
            pivots[effect.bit_length()] = effect, members
        elif len(neutral) <= _MOST_CHOICES:
            neutral.append(members)
    left_over, choice = reduce(wanted, 0)
    if left_over:
        raise ValueError(
            "x and y lie in different connected components, so no geodesic joins them: the "
            "determinants of their blocks differ in a way that no change of factors removes"
        )
    return choice, neutral


def _cancel_phases(geometry: PairGeometry, turns: Pair) -> Pair:
    """Give every block determinant 1, by the smallest diagonal phases of the algebra."""
    layout = geometry.layout
    side = torch.cat([torch.ones(layout.u1), -torch.ones(layout.u2)]).double()
    wanted = side * torch.cat([determinant_sign(part).angle() for part in turns])
    traces = gauge_traces(layout)
    gram = traces @ traces.T
    inverse = torch.linalg.pinv(gram, atol=1e-9, hermitian=True)
    phases = traces.T @ (inverse @ _add_whole_turns(wanted, eye_like(gram) - inverse @ gram))

    graph, equations = layout.overlap.graph, _equations(geometry)
    component = graph.component[graph.diagonal].unique(return_inverse=True)[1]
    values = torch.zeros(equations.size, dtype=torch.complex128)
    values[graph.diagonal] = torch.exp(1j * phases[component])
    return _regauge(
        turns, geometry.filled(equations.scatter(values, *map(torch.zeros_like, turns)))
    )


def _add_whole_turns(phases: Tensor, unreachable: Tensor) -> Tensor:
    """Shift `phases` by multiples of 2π until the projector `unreachable` sends them to zero.

    Each move narrows the gap most, and among equals keeps the phase smallest. With sharing the way
    to zero can lead uphill, so we only forbid returning to a gap already seen.
    """
    moves = 2 * math.pi * torch.cat([eye_like(unreachable), -eye_like(unreachable)])
    effects = moves @ unreachable
    gap = unreachable @ phases
    seen = [gap]
    while gap.abs().amax() > 1e-3:  # Gaps lie on a lattice, up to the rounding of the input.
        ahead = gap + effects
        size = ahead.norm(dim=1)
        size[torch.cdist(ahead, torch.stack(seen)).amin(1) < 1e-3] = math.inf
        if len(seen) > 1000 or size.amin() == math.inf:
            raise RuntimeError("x and y are too far apart to match their phases with this sharing")
        best = torch.where(
            size < size.amin() + 1e-6, (phases + moves).norm(dim=1), math.inf
        ).argmin()
        phases, gap = phases + moves[best], ahead[best]
        seen.append(gap)
    return phases
