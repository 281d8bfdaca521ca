"""Watching operators on the meta device, which stands in for an accelerator."""

import re

import torch
from torch.utils._python_dispatch import TorchDispatchMode

# These may pass on the meta device, but on CUDA they wait for a value.
_WAITING = re.compile("svd|eig|matrix_exp|check_errors|nonzero|unique|local_scalar|equal")


def _leaves(values):
    for value in values:
        yield from _leaves(value) if isinstance(value, list | tuple) else [value]


class Watch(TorchDispatchMode):
    """Lists operators with their plain arguments, and those that an accelerator would mind."""

    def __init__(self):
        super().__init__()
        self.calls, self.faults = [], []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.name()
        if name.startswith("profiler"):
            return result
        leaves = list(_leaves([*args, *(kwargs or {}).values(), result]))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        self.calls.append((name, [getattr(leaf, "shape", leaf) for leaf in leaves]))
        if _WAITING.search(name) or any(
            t.is_cpu or t.dtype in (torch.float64, torch.complex128) for t in tensors
        ):
            self.faults.append(name)
        return result

    @property
    def solves(self):
        return sum("solve" in name or "linalg_inv" in name for name, _ in self.calls)


def step(model, optimizer, seed):
    """One step along seeded random gradients, on any device."""
    torch.manual_seed(seed)
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    optimizer.step()
