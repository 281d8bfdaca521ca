"""Frozen linear layers, multiplied in the fastest way that a precision allows."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.pytorch_utils import Conv1D

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels import native_int16
from groupshuffle._kernels.native import is_plain, read_address
from groupshuffle._layout.permutations import building_constants
from groupshuffle.peft._speed.allocator import keeping_freed_memory
from groupshuffle.peft._speed.patching import Forward, replaced_forward
from groupshuffle.peft._speed.processor import chosen_precision, prefers_onednn

# With fewer weights than this, casts and calls cost more than a faster product saves.
SMALLEST_WEIGHT = 1 << 16
# With fewer tokens than this, rounding the weight costs more than integers save.
FEWEST_TOKENS_FOR_INT16 = 24
_CACHE_VARIABLE, _CACHED_KERNELS = "ONEDNN_PRIMITIVE_CACHE_CAPACITY", 64


@contextmanager
def fast_frozen_layers(model: nn.Module, precision: str | None = None) -> Iterator[str]:
    """Speed up the frozen float32 linear layers that `model` has on the CPU.

    `precision` is that of their products alone: weights, activations and whatever trains keep
    their dtype. None chooses it from the processor. Yields the precision.
    """
    precision = chosen_precision(precision)
    bound_kernel_cache(model)
    with ExitStack() as stack:
        if any(parameter.is_cpu for parameter in model.parameters()):
            stack.enter_context(keeping_freed_memory())
        for module in model.modules():
            if is_large_linear(module):
                stack.enter_context(replaced_forward(FrozenLinear(module, precision)))
        yield precision


def bound_kernel_cache(model: nn.Module) -> None:
    """oneDNN would keep 1,024 kernels of 2 MB, and each new number of tokens makes a dozen.

    It reads the variable once, when it first runs, and torch offers no later way to set it.
    """
    if _CACHE_VARIABLE in os.environ or not prefers_onednn():
        return
    if any(map(is_large_linear, model.modules())):
        os.environ[_CACHE_VARIABLE] = str(_CACHED_KERNELS)
        try:
            with building_constants():
                torch_private.onednn_linear(*torch.ones(2, 2, 2, dtype=torch.float32))
        finally:
            os.environ.pop(_CACHE_VARIABLE, None)


def is_large_linear(module: Any) -> bool:
    return type(module) in (nn.Linear, Conv1D) and module.weight.numel() >= SMALLEST_WEIGHT


def multiply(x: Tensor, weight: Tensor, precision: str = "float32") -> Tensor:
    """x @ weight.T for plain CPU tensors of one dtype, where no derivative is needed."""
    rounds = precision == "int16" and x.shape[:-1].numel() >= FEWEST_TOKENS_FOR_INT16
    if rounds and native_int16.supports(x, weight):
        return native_int16.linear(x, weight)
    if x.dtype == torch.float32 and prefers_onednn():
        return torch_private.onednn_linear(x, weight)
    return functional.linear(x, weight)


class FrozenLinear(Forward):
    """The forward pass of an `nn.Linear` or a `Conv1D`. It checks at each call that it applies."""

    def __init__(self, module: nn.Module, precision: str) -> None:
        super().__init__(module)
        self.precision, self.narrows = precision, precision == "bfloat16"
        self._beats_torch = precision == "int16" or prefers_onednn()
        self._stamp: tuple[int, int, bool] | None = None
        self._first_row = self._narrow = torch.empty(0)

    def __call__(self, *args: Any, **kwargs: Any) -> Tensor:
        if len(args) != 1 or kwargs or not self.applies(args[0]):
            return self.original(*args, **kwargs)  # type: ignore[no-any-return]
        y, bias = self.product(args[0]), self.module.bias
        return y if bias is None else y + bias.to(y.dtype)

    def applies(self, x: Tensor) -> bool:
        weight = self.module.weight
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return False
        if weight.requires_grad or weight.dtype != torch.float32 or weight.is_inference():
            return False
        if torch.is_autocast_enabled("cpu"):
            fits = torch.get_autocast_dtype("cpu") == torch.bfloat16 and x.dtype != torch.float64
        else:
            fits = x.dtype == torch.float32
        return fits and is_plain(x) and is_plain(weight) and not x.is_nested

    def product(self, x: Tensor) -> Tensor:
        """x @ weight.T, in memory of its own."""
        if torch.is_autocast_enabled("cpu"):  # which would cast the weight again at each call
            return functional.linear(x, self.narrow_weight())
        if self.narrows:
            return functional.linear(x.bfloat16(), self.narrow_weight()).float()
        if not (x.requires_grad or torch_private.in_forward_mode()):
            return multiply(x, self.weight, self.precision)
        if self._beats_torch and not torch_private.transforms_are_active():
            return _Product.apply(x, self.weight, self.precision)  # type: ignore[no-any-return]
        return functional.linear(x, self.weight)

    @property
    def weight(self) -> Tensor:
        """In the layout of `nn.Linear`."""
        return self.module.weight.T if type(self.module) is Conv1D else self.module.weight  # type: ignore[no-any-return]

    def weight_for_softmax(self) -> Tensor:
        """In the dtype of its products. Its rows may have lost a part that is common to all."""
        narrows = self.narrows and self.weight.dtype == torch.float32
        return self.narrow_weight(centred=True) if narrows else self.weight

    def narrow_weight(self, centred: bool = False) -> Tensor:
        weight = self.module.weight
        stamp = read_address(weight), torch_private.version_of(weight), centred
        # peft merges LoRA through `weight.data`, which leaves the stamp as it was.
        if stamp != self._stamp or not torch.equal(weight[0], self._first_row):
            with building_constants():
                self._first_row = weight[0].clone()
                self._narrow = _centred(self.weight) if centred else self.weight.bfloat16()
            self._stamp = stamp
        return self._narrow


def _centred(weight: Tensor) -> Tensor:
    """All of GPT-2's logits lie near -100, where bfloat16 has steps of a half."""
    mean, result = weight.mean(0), torch.empty_like(weight, dtype=torch.bfloat16)
    for rows, narrow in zip(weight.split(1024), result.split(1024), strict=True):
        narrow.copy_(rows - mean)
    return result


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, precision: str) -> Tensor:
        ctx.precision = precision
        ctx.save_for_backward(weight)
        ctx.save_for_forward(weight)
        return multiply(x, weight, precision)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.saved_tensors[0].T, ctx.precision), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return functional.linear(tangents[0], ctx.saved_tensors[0])
