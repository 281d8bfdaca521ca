"""Giving values to a module's tensors by name, whatever has wrapped or sharded them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize


@torch.no_grad()
def write_by_name(module: nn.Module, values: Mapping[str, Tensor]) -> None:
    """Make each named attribute equal to its value, or raise an error and change nothing."""
    wrapped = {name: value for name, value in values.items() if name not in module._parameters}
    if wrapped:
        _write_through_parametrizations(module, wrapped)
    for name, value in values.items():
        if name not in wrapped:
            parameter = getattr(module, name)
            parameter.copy_(sharded_like(parameter, value))


def sharded_like(parameter: Any, value: Tensor) -> Any:
    """Under FSDP2, the first rank's value, laid out as the parameter is."""
    if not hasattr(parameter, "device_mesh") or hasattr(value, "device_mesh"):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value, parameter.device_mesh, parameter.placements)


def _write_through_parametrizations(module: Any, values: Mapping[str, Tensor]) -> None:
    for name in values:
        if not parametrize.is_parametrized(module, name):
            raise RuntimeError(
                f"cannot set {name}: it is no longer a parameter, as pruning or another "
                "reparametrization computes it. Remove that first"
            )
    lists = [module.parametrizations[name] for name in values]
    before = [{key: t.clone() for key, t in own.state_dict().items()} for own in lists]
    try:
        for name, value in values.items():
            value = value.to(getattr(module, name))
            setattr(module, name, value)
            if not (value.is_meta or torch.allclose(getattr(module, name), value, 1e-3, 1e-3)):
                raise ValueError("it gives other values back")
    except (RuntimeError, ValueError) as error:
        for own, state in zip(lists, before, strict=True):
            own.load_state_dict(state)
        raise ValueError(f"cannot set {name} through its parametrization: {error}") from error
