"""Learning a rotation that lowers the error of a quantiser."""

from __future__ import annotations

import copy
import math
import operator
import warnings
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import chain_of
from groupshuffle._factor.chains.flattening import flat_blocks, with_signs
from groupshuffle._kernels.precision import full_precision
from groupshuffle._layout import BlockSize, Layout, divisors
from groupshuffle._modules.orthogonal import GSOrthogonal
from groupshuffle._modules.quantization.noise import NoiseModel
from groupshuffle._modules.quantization.operands import (
    Quantizer,
    checked_operands,
    relative_errors,
)
from groupshuffle.optim import RiemannianMuon

_ROUNDING = 1e-5  # what single precision alone leaves of a relative error


class Calibration(NamedTuple):
    """Relative errors on the calibration data, in the Frobenius norm."""

    start_error: float
    relative_error: float


class LearnedRotation(GSOrthogonal):
    """A GSOrthogonal with the report of the calibration that made it."""

    fit: Calibration


def learn_rotation(
    weight: Any = None,
    activations: Any = None,
    quantizer: Quantizer | tuple[Quantizer, Quantizer] = 4,
    *,
    group_size: int | tuple[int | None, int | None] | None = None,
    block_size: BlockSize | None = None,
    steps: int = 100,
    lr: float = 0.1,
    seed: int = 0,
) -> LearnedRotation:
    """Return a GSOrthogonal layer that lowers the error of quantising a linear layer.

    For any rotation, `rotation(x) @ rotation(weight).T` equals `x @ weight.T`. This one is learned
    to keep that product accurate when both sides are quantised after rotating. Given only one of
    the two, it lowers the error of that one.

    From a Hadamard start with random signs, `RiemannianMuon` descends a smooth model of the
    rounding noise. The result is whichever has the least true error: the learned rotation, the
    start, or the identity, since some quantisers do best without any rotation. The layer's
    attribute `fit` holds `start_error` and its own `relative_error`.

    In that model, rounding adds noise whose variance follows the square of the largest entry under
    each scale, taken as a 12-norm, and the layer multiplies the noise by the other operand. Each
    step estimates it from 256 rows of each operand, drawn by their energy, so a few tokens with
    massive activations take most of the effort. Where each row has a scale of its own, multiplying
    a row changes how much it counts and nothing else. The quantiser itself only weighs the two
    operands and judges the result, so one that gains nothing from flatter rows, such as a pruning
    rule, gets the start or the identity.

    The rotation has 2 · n · `block_size` parameters, and takes as many multiplications a token. Its
    state dict loads into `GSOrthogonal(n, rotation.block_size, "O")`.

    Args:
        weight: A matrix (outputs, n). For layers that share an input, concatenate their weights.
        activations: Samples (..., n) of the layer's input.
        quantizer: A number of bits b, to round to the nearest of 2^b − 1 evenly spaced levels from
            minus to plus the largest size in a row. Or a function from a matrix to its quantised
            values in floating point, which need not be differentiable. Or a pair of these for
            (weight, activations), where None stands for no rounding.
        group_size: How many neighbours in a row share a scale, or a pair as above. By default the
            whole row. State it for a function too, as the model of the noise depends on it.
        block_size: As in `GSOrthogonal`; by default about 2√n. Larger blocks reach lower errors.
        steps: Each costs the same however many rows there are. With 0 the start is returned,
            with a warning if it is worse than no rotation.
        lr: The first step's angle in radians. It falls linearly to zero.
        seed: Fixes the start and the samples; torch's global generator is not used.

    Examples:
        >>> import torch, groupshuffle as gs
        >>> weight, x = torch.randn(32, 48), torch.randn(200, 48)
        >>> rotation = gs.learn_rotation(weight, x, quantizer=4, steps=30)
        >>> rotation.fit.relative_error < 0.9 * rotation.fit.start_error
        True
        >>> torch.allclose(rotation(x) @ rotation(weight).T, x @ weight.T, atol=1e-4)
        True
    """
    for name, value in (("steps", steps), ("seed", seed)):
        if not hasattr(value, "__index__"):
            raise TypeError(f"{name} must be an integer, got {value!r}")
    if steps < 0:
        raise ValueError(f"steps must be at least 0, got {steps}")
    if not 0 < lr < math.inf:
        raise ValueError(f"lr must be positive and finite, got {lr}")
    generator = torch.Generator().manual_seed(operator.index(seed))
    # Calibration often runs in inference mode, where nothing could be trained.
    with torch.inference_mode(False), torch.enable_grad():
        operands = checked_operands(weight, activations, quantizer, group_size)
        like = operands[0].rows
        with full_precision(like.device):
            start = _start(like, block_size, generator)
            learned = copy.deepcopy(start)
            identity = LearnedRotation(
                start.manifold.n, start.block_size, "O", dtype=like.dtype, device=like.device
            )
            if steps and all(operand.rows.any() for operand in operands):
                _descend(learned, NoiseModel(operands, start, generator), steps, lr)
            before, after, plain = relative_errors(operands, [start, learned, identity])
    best, error = (learned, after) if after < before else (start, before)
    if plain < error and steps:
        best, error = identity, plain
    elif plain + _ROUNDING < error:
        warnings.warn(
            f"the Hadamard rotation raises the error from {plain:.3g} to {error:.3g}; with steps "
            "above 0 the result is never worse than no rotation",
            stacklevel=2,
        )
    best.fit = Calibration(before, error)
    return best


def descended_rotation(
    weight: Tensor,
    activations: Tensor | None,
    bits: tuple[int, int | None],
    group_sizes: tuple[int, int],
    block_size: int,
    steps: int,
) -> GSOrthogonal:
    """The descent alone, for a caller whose own rounding `learn_rotation` could not judge."""
    generator = torch.Generator().manual_seed(0)
    layer = _start(weight, block_size, generator)
    if steps and weight.any() and (activations is None or activations.any()):
        with torch.enable_grad():
            operands = checked_operands(weight, activations, bits, group_sizes)
            _descend(layer, NoiseModel(operands, layer, generator), steps, lr=0.1)
    return layer.requires_grad_(False)


def _start(
    like: Tensor, block_size: BlockSize | None, generator: torch.Generator
) -> LearnedRotation:
    n = like.shape[1]
    if block_size is None:
        wanted = min(n, math.ceil(2 * math.sqrt(n)))
        block_size = next((size for size in divisors(n) if wanted <= size <= 2 * wanted), wanted)
    layer = LearnedRotation(n, block_size, "O", dtype=like.dtype, device=like.device)
    point = with_signs(layer._chain, _flat_point(layer.manifold.layout), generator)
    layer.set_point([blocks.to(like) for blocks in point])
    return layer


@lru_cache(maxsize=4)  # A model has few widths, and many layers of each.
def _flat_point(layout: Layout) -> list[Tensor]:
    return flat_blocks(chain_of(layout), is_complex=False)


def _descend(layer: GSOrthogonal, noise: NoiseModel, steps: int, lr: float) -> None:
    optimizer = RiemannianMuon(layer, lr, betas=(0.7, 0.999))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 - step / steps)
        noise(layer).backward()
        optimizer.step()
        optimizer.zero_grad()
