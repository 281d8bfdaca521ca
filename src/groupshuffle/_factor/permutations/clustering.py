"""Clustering into groups of given sizes."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

SINKHORN_STEPS = 20
POWER_STEPS = 4
LLOYD_STEPS = 8


def assign(scores: Tensor, sizes: Tensor) -> Tensor:
    """Give each row of `scores` a column that it scores highly, and column g `sizes[g]` rows.

    A score of -inf forbids a choice. Sinkhorn's iteration prices the popular columns, and a
    greedy pass settles what is still contested, so the result is near the optimum only.
    """
    labels = scores.argmax(1)
    if torch.equal(labels.bincount(minlength=len(sizes)), sizes):
        return labels
    forbidden = scores.isneginf()
    regret = (scores.amax(1, keepdim=True) - scores).double().masked_fill(forbidden, 0)
    plan = (-10 * regret / (regret.mean() + 1e-300)).clamp(min=-200).exp() * ~forbidden
    discounts = torch.ones_like(plan[0])
    for _ in range(SINKHORN_STEPS):
        discounts = sizes / (plan.T @ (plan @ discounts).reciprocal())
    plan = normalize(plan * discounts, p=1, dim=1, eps=1e-300)

    room, waiting = sizes.clone(), torch.arange(len(scores))
    while len(waiting):
        keenness, wish = plan[waiting].masked_fill(room == 0, -1).max(1)
        queue = keenness.argsort(descending=True, stable=True)
        wish, by_wish = wish[queue].sort(stable=True)
        waiting = waiting[queue[by_wish]]
        served = torch.arange(len(wish)) - torch.searchsorted(wish, wish) < room[wish]
        labels[waiting[served]] = wish[served]
        room -= wish[served].bincount(minlength=len(sizes))
        waiting = waiting[~served]
    return labels


def cluster(affinity: Tensor, sizes: Tensor, generator: torch.Generator) -> Tensor:
    """Spectral clustering of the rows of `affinity`, whose columns are a sample of the same items.

    The groups have the given sizes, in some order.
    """
    count, sample = affinity.shape
    # Only links to about a group's worth of neighbours tell of the group.
    neighbours = min(sample, 1 + -(-3 * sample // (2 * len(sizes))))
    floor = affinity.topk(neighbours, sorted=False).values.amin(1, keepdim=True)
    graph = normalize((affinity - floor).clamp(min=0))
    basis = torch.randn(count, min(len(sizes) + 8, sample), generator=generator, dtype=graph.dtype)
    for _ in range(POWER_STEPS):
        basis = torch.linalg.qr(graph @ (graph.T @ basis)).Q
    image = graph.T @ basis
    points = normalize(basis @ torch.linalg.eigh(image.T @ image).eigenvectors[:, -len(sizes) :])

    centres, labels = _far_apart(points), torch.full((count,), -1)
    for _ in range(LLOYD_STEPS):
        scores = points @ centres.T
        demand = scores.argmax(1).bincount(minlength=len(sizes))
        previous, labels = labels, assign(scores, sizes.sort().values[demand.argsort().argsort()])
        if torch.equal(labels, previous):
            break
        centres = normalize(torch.zeros_like(centres).index_add_(0, labels, points))
    return labels


def _far_apart(points: Tensor) -> Tensor:
    """As many points as dimensions, each the furthest from the span of those before it."""
    span, unexplained, chosen = torch.zeros_like(points[: points.shape[1]]), points.norm(dim=1), []
    for step in range(len(span)):
        chosen.append(points[unexplained.argmax()])
        span[step] = normalize(chosen[-1] - (span @ chosen[-1]) @ span, dim=0)
        unexplained -= (points @ span[step]).square()
    return torch.stack(chosen)
