"""What every adapted layer shares: named adapters, their order, and the merged state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from peft.tuners.tuners_utils import BaseTunerLayer
from torch import Tensor, nn

from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle.peft._adapter import Adapter

_MERGEABLE_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


class GSLayer(nn.Module, BaseTunerLayer):
    """A frozen layer with any number of named GS adapters.

    Active adapters compose in the order of their list: the first acts on W, the second on the
    result, and so on. A merged layer computes its merged adapters and no others.
    """

    adapter_layer_names = ("groupshuffle_adapter",)

    def __init__(self, base_layer: nn.Module, parent_reads_weight: bool = False) -> None:
        super().__init__()
        self.base_layer: Any = base_layer
        self.groupshuffle_adapter = nn.ModuleDict()
        self.merged_adapters: list[str] = []
        self.parent_reads_weight = parent_reads_weight
        # The base weight while a merged one stands in its place. A list keeps it out of the
        # state dict. Replacing the parameter, never writing to it, spares any layer tied to it.
        self._set_aside: list[nn.Parameter] = []
        self.train(base_layer.training)

    def weight_axes(self) -> tuple[int, int]:
        """The output axis and the input axis of the base weight."""
        raise NotImplementedError

    def probe_shape(self) -> tuple[int, ...] | None:
        """The shape of an input on which to test merging, if the base layer calls for a test."""
        return None

    def adapted_forward(self, adapters: list[Adapter], *args: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError

    def adapters(self, names: Sequence[str]) -> list[Adapter]:
        """Those of the named adapters that this layer has, in the order given."""
        held: Any = self.groupshuffle_adapter
        return [held[name] for name in names if name in held]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self._disable_adapters and self._set_aside:
            if self.base_layer.weight.is_meta:
                raise RuntimeError("call unmerge_adapter() before disabling on an offloaded model")
            weights = {"weight": self.original_weight()}
            return torch.func.functional_call(self.base_layer, weights, args, kwargs)
        if self._disable_adapters or self.merged_adapters:
            return self.base_layer(*args, **kwargs)
        adapters = self.adapters(self.active_adapters)
        if not adapters:
            return self.base_layer(*args, **kwargs)
        return self.adapted_forward(adapters, *args, **kwargs)

    @property
    def weight(self) -> Tensor:
        # Some parents, such as nn.MultiheadAttention, use the weight and never call the layer.
        if self.parent_reads_weight and self._disable_adapters:
            return self.original_weight()
        if self.parent_reads_weight and not self.merged_adapters:
            return self.adapted_weight(self.active_adapters)
        return super().weight

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            # Models read the likes of `in_features` and `padding_idx` from their layers.
            base = self.__dict__.get("_modules", {}).get("base_layer")
            if base is None or name.startswith("_") or name not in vars(base):
                raise
            return getattr(base, name)

    def original_weight(self) -> Tensor:
        current: Tensor = self.base_layer.weight
        return self._set_aside[0].to(current) if self._set_aside else current

    def adapted_weight(self, names: Sequence[str]) -> Tensor:
        """The base weight with the named adapters folded in, computed in float32 or better."""
        original = self.original_weight()
        out_axis, in_axis = self.weight_axes()
        weight = widen(original)
        for adapter in self.adapters(names):
            weight = adapter.fold_input(weight.movedim(in_axis, -1)).movedim(-1, in_axis)
            weight = adapter(weight.movedim(out_axis, -1)).movedim(-1, out_axis)
        return weight.to(original.dtype).contiguous()

    def merged_weight(self, names: Sequence[str]) -> Tensor:
        """`adapted_weight`, or a ValueError if it cannot take the place of the base weight."""
        weight = self.base_layer._parameters.get("weight")
        if weight is not None and hasattr(weight, "device_mesh"):
            raise ValueError(
                "its weight is sharded. Save the adapter, then load and merge it in one process"
            )
        if type(weight) is not nn.Parameter or weight.dtype not in _MERGEABLE_DTYPES:
            raise ValueError(
                f"the weight of its {type(self.base_layer).__name__} is quantised or computed, "
                "and could not hold the result. Load the adapter on a base model with plain "
                "floating-point weights and merge there"
            )
        with torch.no_grad(), full_precision(weight.device):
            merged = self.adapted_weight(names)
        if not merged.is_meta and not merged.isfinite().all():
            raise ValueError(
                f"the merged weight is not finite in {merged.dtype}. Check the adapter for NaN, "
                "or merge into a base of wider dtype"
            )
        if not merged.is_meta and not self._merges_faithfully(names, merged):
            raise ValueError(
                f"{type(self.base_layer).__name__} is not linear in its weight, so the merged "
                "layer would compute something else. Keep this adapter unmerged"
            )
        return merged

    @torch.no_grad()
    def _merges_faithfully(self, names: Sequence[str], merged: Tensor) -> bool:
        """Try a subclass with a `forward` of its own, which may standardise its weight, say."""
        shape = self.probe_shape()
        if shape is None or self._set_aside:
            return True
        x = torch.linspace(0, 1000, math.prod(shape), device=merged.device).sin()
        x = x.reshape(shape).to(merged.dtype)
        with full_precision(merged.device):
            unmerged = widen(self.adapted_forward(self.adapters(names), x))
            result = torch.func.functional_call(self.base_layer, {"weight": merged}, x)
        tolerance = max(1e-3, 8 * torch.finfo(merged.dtype).eps)
        return bool((result - unmerged).norm() <= tolerance * unmerged.norm())

    def set_merged(self, names: Sequence[str]) -> None:
        """Make the base weight hold exactly these adapters, always starting from the original."""
        base = self.base_layer
        if self.adapters(names):
            merged = nn.Parameter(self.merged_weight(names), base.weight.requires_grad)
            self._set_aside = self._set_aside or [base.weight]
            base.weight = merged
        elif self._set_aside:
            self._set_aside[0].data = self.original_weight().data  # follows any model.to(...)
            base.weight = self._set_aside.pop()
        self.merged_adapters = list(names)

    def merge(self, safe_merge: bool = False, adapter_names: list[str] | None = None) -> None:
        names = self.active_adapters if adapter_names is None else adapter_names
        self.set_merged(list(dict.fromkeys([*self.merged_adapters, *names])))

    def unmerge(self) -> None:
        self.set_merged([])

    def unload_and_optionally_merge_module(
        self, merge: bool, safe_merge: bool, adapter_names: list[str] | None
    ) -> Any:
        if merge:
            self.merge(adapter_names=adapter_names)
        self._set_aside = []  # one layer at a time, so that two copies of the model never coexist
        return self.base_layer

    def _move_adapter_to_device_of_base_layer(
        self, adapter_name: str, device: torch.device | None = None
    ) -> None:
        # peft's version also casts to the base dtype.
        device = device or base_device_and_dtype(self.base_layer)[0]
        for adapter in self.adapters([adapter_name]):
            if device.type != "meta" and not any(p.is_meta for p in adapter.parameters()):
                adapter.to(device)


def alignment_hook(base: nn.Module) -> Any:
    """The hook by which accelerate brings the weights of `base` to its device, or None."""
    hooks: list[Any] = [getattr(base, "_hf_hook", None)]
    for hook in hooks:
        hooks.extend(getattr(hook, "hooks", ()))
    aligning = [hook for hook in hooks if hasattr(hook, "weights_map")]
    return max(aligning, key=lambda hook: hook.offload, default=None)


def base_device_and_dtype(base: nn.Module) -> tuple[torch.device, torch.dtype]:
    """Where an adapter for `base` lives, and its precision: float32, or float64 on such a base."""
    tensor = next(iter([*base.parameters(), *base.buffers()]), torch.empty(0))
    # An offloaded weight waits on the meta device until accelerate's hook fetches it.
    device = getattr(alignment_hook(base), "execution_device", None)
    dtype = torch.float64 if tensor.dtype == torch.float64 else torch.float32
    return torch.device(tensor.device if device is None else device), dtype


def adapted_layers(model: nn.Module) -> dict[str, GSLayer]:
    return {name: layer for name, layer in model.named_modules() if isinstance(layer, GSLayer)}


def choose_adapter(model: nn.Module, name: str | None) -> str:
    """Check that `model` has the named GS adapter. None stands for the one active adapter."""
    layers = adapted_layers(model).values()
    available = sorted({held for layer in layers for held in layer.groupshuffle_adapter})
    if not available:
        raise ValueError("the model has no GS adapter: add one with peft.get_peft_model")
    if name is None:
        active = sorted({held for layer in layers for held in layer.active_adapters})
        if len(active) != 1:
            raise ValueError(f"{len(active)} adapters are active: name one of {available}")
        name = active[0]
    if name not in available:
        raise ValueError(f"no adapter named {name!r}: there are {available}")
    return name
