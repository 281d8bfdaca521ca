"""A frozen output layer fused with the softmax, so that no tensor of tokens × vocabulary exists."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from groupshuffle.peft._speed.linear import multiply

# A tile of logits stays in the cache through its several passes.
TILE_TOKENS, TILE_WORDS = 1024, 1024
_ABSENT = -1e30  # Finite, as it is multiplied by zero.


class Scores(NamedTuple):
    """One number for each learned token. The last two are there on request, with no gradient."""

    log_probs: Tensor
    entropy: Tensor | None = None
    is_top1: Tensor | None = None


def scores_of_logits(logits: Tensor, targets: Tensor, statistics: bool) -> Scores:
    every = logits.float().log_softmax(-1)
    log_probs = every.gather(1, targets[:, None])[:, 0]
    if not statistics:
        return Scores(log_probs)
    entropy = torch.special.entr(every.detach().exp()).sum(1)
    return Scores(log_probs, entropy, every.argmax(1) == targets)


def fused_scores(
    hidden: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    targets: Tensor,
    statistics: bool,
    precision: str = "float32",
) -> Scores:
    """The scores of `hidden @ weight.T + bias`, with products as `multiply` makes them."""
    with torch.autocast("cpu", enabled=False):
        parts = [
            _Scores.apply(states, weight, bias, own, statistics, precision)
            for states, own in zip(
                hidden.float().split(TILE_TOKENS), targets.split(TILE_TOKENS), strict=True
            )
        ]
    return Scores(*map(torch.cat, zip(*parts, strict=True)))


class _Scores(torch.autograd.Function):
    """A running softmax over the words other than the target, which gives the gradient too.

    The target is kept apart and in float32, or a likely one would lose its gradient to rounding.
    """

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        statistics: bool,
        precision: str,
    ) -> tuple[Tensor, ...]:
        rows = weight[targets].float()
        right = (hidden * rows).sum(1, keepdim=True)
        if bias is not None:
            right += bias[targets, None]
        narrow, largest = hidden.to(weight.dtype), torch.full_like(right, _ABSENT / 2)
        # Over the other words, sums of e^z times 1, z and the word's row; z = logit − largest.
        total, moment, mean_row = (torch.zeros_like(like) for like in (right, right, hidden))
        tile_of_target = targets // TILE_WORDS
        for index, words in enumerate(weight.split(TILE_WORDS)):
            logits, start = multiply(narrow, words, precision).float(), index * TILE_WORDS
            if bias is not None:
                logits += bias[start : start + TILE_WORDS]
            (here,) = (tile_of_target == index).nonzero(as_tuple=True)
            logits[here, targets[here] - start] = _ABSENT
            before, largest = largest, torch.maximum(largest, logits.amax(1, keepdim=True))
            # Far smaller terms would be denormal, and slow every operation on them.
            below, decay = logits.sub_(largest).clamp_min_(-60), (before - largest).exp_()
            terms = below.exp() if statistics else below.exp_()
            if statistics:
                moment.addcmul_(total, before - largest).mul_(decay)
                moment.add_(below.mul_(terms).sum(1, keepdim=True))
            total.mul_(decay).add_(terms.sum(1, keepdim=True))
            if ctx.needs_input_grad[0]:
                mean_row.mul_(decay).add_(multiply(terms.to(weight.dtype), words.T, precision))
        normaliser = torch.logaddexp(right - largest, total.log())
        log_probs, share = right - largest - normaliser, (-normaliser).exp()
        ctx.save_for_backward(share * (total * rows - mean_row))
        if not statistics:
            return (log_probs[:, 0],)
        entropy = (share * (total * normaliser - moment) - log_probs.exp() * log_probs)[:, 0]
        is_top1 = (right >= largest)[:, 0]
        ctx.mark_non_differentiable(entropy, is_top1)
        return log_probs[:, 0], entropy, is_top1

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
        return upstream[:, None] * ctx.saved_tensors[0], None, None, None, None, None
