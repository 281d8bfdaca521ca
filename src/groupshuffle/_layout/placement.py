"""Constant index tensors, copied once to each device that uses them."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from groupshuffle._layout.permutations import building_constants


class Placed:
    """The copies are kept out of module buffers, which casts, `to_empty` and sharding spoil."""

    def __init__(self, tensors: Iterable[Tensor | None]) -> None:
        self._on_cpu = tuple(tensors)

    def on(self, device: torch.device) -> tuple[Any, ...]:
        if device.type == "cpu":
            return self._on_cpu
        if torch.compiler.is_compiling() and not torch.compiler.is_dynamo_compiling():
            return self._copies(device)  # An export's traced tensors must not be kept.
        # Dynamo would not see a key that `_place` adds to a dict, but it does see an attribute.
        name = f"_on_{device.type}_{device.index}"
        _place(self, name, device)
        return getattr(self, name)

    def _copies(self, device: torch.device) -> tuple[Tensor | None, ...]:
        return tuple(None if tensor is None else tensor.to(device) for tensor in self._on_cpu)


def _place(placed: Placed, name: str, device: torch.device) -> None:
    if not hasattr(placed, name):
        with building_constants():
            setattr(placed, name, placed._copies(device))


# Dynamo runs it while tracing, and so leaves the copies out of the graph. This mark is all that
# torch.compiler.assume_constant_result adds, and that takes seconds to import.
_place._dynamo_marked_constant = True  # type: ignore[attr-defined]
