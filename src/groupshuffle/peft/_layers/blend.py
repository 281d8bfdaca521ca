"""Weighted combinations of adapters along geodesics: the mathematics of strength and fusion."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels.blocks import polar_factor
from groupshuffle._kernels.precision import widen
from groupshuffle._manifold.manifold import GSManifold
from groupshuffle.peft._layers.adapter import Adapter

Point = Sequence[Tensor]

_MAX_ITERATIONS = 100
_TOLERANCE = 1e-8  # on the entries of the last step, in radians


@torch.no_grad()
def blend_adapters(target: Adapter, sources: Sequence[Adapter], weights: Sequence[float]) -> None:
    """Set `target` to the weighted mean of `sources`. The identity takes the remaining weight."""
    used = [(source, weight) for source, weight in zip(sources, weights, strict=True) if weight]
    target.reset_parameters()
    if not used:
        return
    sources, weights = zip(*used, strict=True)
    for source in sources:
        source.undo_casts()
    for index, rotation in enumerate(target.rotations):
        parts = [source.rotations[index] for source in sources]
        if list(weights) == [1] and parts[0].parametrization == rotation.parametrization:
            overwrite(rotation.parameters(), parts[0].parameters())
            for factor, name in enumerate(rotation._bases):
                rotation._set_base(factor, getattr(parts[0], name))
            continue
        require_geodesics(target.settings.num_factors)
        points = [[polar_factor(blocks.cpu().double()) for blocks in part.point] for part in parts]
        rotation.set_point(_weighted_mean(rotation.manifold, points, weights))
    for source, weight in used:
        if target.scale_offset is not None and source.scale_offset is not None:
            target.scale_offset.add_(source.scale_offset, alpha=weight)


def require_geodesics(num_factors: int) -> None:
    if num_factors > 2:
        raise ValueError(
            f"with num_factors={num_factors} the matrices need not form a manifold, so there is no "
            "geodesic along which to fuse adapters or to set a strength other than 0 or 1. "
            "Activate adapters together with set_adapter([...]), or train with num_factors=2"
        )


def _weighted_mean(
    manifold: GSManifold, points: list[list[Tensor]], weights: Sequence[float]
) -> Point:
    """The point x where Σ wᵢ log_x(pointᵢ) + (1 − Σ wᵢ) log_x(I) vanishes."""
    terms: list[tuple[Point, float]] = list(zip(points, weights, strict=True))
    remainder = 1 - sum(weights)
    if abs(remainder) > 1e-12:
        terms.insert(0, (manifold.identity(torch.float64, "cpu"), remainder))
    if len(terms) == 1:
        return terms[0][0]
    if len(terms) == 2:
        return manifold.geodesic(terms[0][0], terms[1][0], terms[1][1])
    mean = max(terms, key=lambda term: term[1])[0]
    for _ in range(_MAX_ITERATIONS):
        pulls = [[weight * part for part in manifold.log(mean, point)] for point, weight in terms]
        step = [torch.stack(parts).sum(0) for parts in zip(*pulls, strict=True)]
        mean = manifold.exp(mean, step)
        if max(float(part.abs().max()) for part in step) < _TOLERANCE:
            return mean
    raise ValueError("the adapters are too far apart for these weights to define a mean")


@torch.no_grad()
def blend_tensors(base: Tensor, sources: Sequence[Tensor], weights: Sequence[float]) -> Tensor:
    """The same along a straight line, for what is trained in full beside an adapter."""
    terms = list(zip((base, *sources), (1 - sum(weights), *weights), strict=True))
    if not base.is_floating_point():  # counters, such as those of batch normalisation
        return max(terms, key=lambda term: term[1])[0].clone()
    return torch.stack([w * widen(tensor).to(base.device) for tensor, w in terms if w]).sum(0)


@torch.no_grad()
def overwrite(targets: Iterable[Tensor], values: Iterable[Tensor]) -> None:
    for target, value in zip(targets, values, strict=True):
        target.copy_(value)


@contextmanager
def naming_layer(name: str, sources: Iterable[Adapter]) -> Iterator[None]:
    """Refuse a layer without whole blocks, and say which layer a failed geodesic belongs to."""
    try:
        for source in sources:
            source.require_whole()
        yield
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"nothing was changed, because of layer {name!r}: {error}") from error


def finite_number(value: Any, argument: str) -> float:
    if isinstance(value, (str, bytes)) or not math.isfinite(value):
        raise ValueError(f"{argument} must be a finite number, got {value!r}")
    return float(value)
