"""A smooth model of the error that rounding leaves in a layer's output.

Rounding adds about independent noise to each entry, whose variance is proportional to the square
of the largest entry in its group. In the output, the noise in a column of one operand is
multiplied by that column of the other. So the squared error is about

    Σ_operands Σ_columns gain · (Σ_rows peak²) · (the other operand's energy in that column),

which needs no product of the two operands. A p-norm stands for the peak.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from groupshuffle._modules.quantization.operands import Operand, Transform, grouped, peaks

_ROWS_PER_STEP = 256


class NoiseModel:
    """Estimates the error, up to a constant factor, from a fresh sample of rows at each call."""

    def __init__(
        self, operands: Sequence[Operand], start: Transform, generator: torch.Generator
    ) -> None:
        self._operands, self._generator = operands, generator
        self._samplers = [_RowSampler(operand.rows) for operand in operands]
        gains = [_gain(operand, start) for operand in operands]
        self._gains = [gain and gain / max(gains) for gain in gains]

    def __call__(self, rotation: Transform) -> Tensor:
        samples = [rotation(sampler.draw(self._generator)) for sampler in self._samplers]
        total = samples[0].new_zeros(())
        for index, (operand, gain) in enumerate(zip(self._operands, self._gains, strict=True)):
            if operand.quantizer is None:
                continue
            rows, size = samples[index], operand.group_size
            noise = _SquaredPeak.apply(grouped(rows, size)).mean(0)
            if len(samples) == 1 or len(noise) == 1:  # No rotation changes these energies.
                energy = rows.new_full(rows.shape[1:], 1 / rows.shape[1])
            else:
                energy = samples[1 - index].square().mean(0)
            total = total + gain * noise @ grouped(energy, size).sum(-1)
        return total


class _RowSampler:
    """Draws rows at unit length, each as often as its energy says.

    The draws are stratified, so a massive row is in every sample and adds nothing to the variance.
    """

    def __init__(self, rows: Tensor) -> None:
        rows = rows / rows.abs().max()
        lengths = rows.norm(dim=1)
        self._rows = rows.div_(lengths[:, None])[lengths > 0]
        energies = lengths[lengths > 0].cpu().double().square()
        self._bounds = energies.cumsum(0)[:-1] * (_ROWS_PER_STEP / energies.sum())

    def draw(self, generator: torch.Generator) -> Tensor:
        marks = self._bounds.new_empty(_ROWS_PER_STEP).uniform_(generator=generator)
        marks += torch.arange(_ROWS_PER_STEP, device=marks.device)
        chosen = torch.searchsorted(self._bounds, marks)
        return self._rows.index_select(0, chosen.to(self._rows.device))


@torch.no_grad()
def _gain(operand: Operand, rotation: Transform) -> float:
    """The variance of the noise over the squared peak: measured, so that any quantiser has one."""
    if operand.quantizer is None:
        return 0.0
    exact = rotation(operand.rows)
    noise = grouped(operand.rounded(rotation) - exact, operand.group_size)
    scales = peaks(grouped(exact, operand.group_size))
    # A quantiser that moves an entry by more than its group's peak is outside the model.
    variances = noise.div_(scales).square_().mean(-1).clamp_(max=1)
    return float(variances[exact.any(1)].mean())


class _SquaredPeak(torch.autograd.Function):
    """The square of the 12-norm along the last axis, in a fraction of the time of torch's own."""

    @staticmethod
    def forward(ctx: Any, groups: Tensor) -> Tensor:
        largest = peaks(groups)
        # The floor keeps the powers from being subnormal, which is slow.
        squares = (groups / largest).square_().clamp_(min=1e-3)
        tenths = squares.square().square_().mul_(squares)
        total = squares.mul_(tenths).sum(-1, keepdim=True)
        ctx.save_for_backward(tenths.mul_(groups), 2 * total ** (-5 / 6))
        return (largest.square() * total ** (1 / 6)).squeeze(-1)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        direction, factor = ctx.saved_tensors
        return direction * (factor * upstream[..., None])
