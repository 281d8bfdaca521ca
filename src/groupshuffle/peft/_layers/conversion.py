"""What `peft.convert_to_lora` needs from a layer, and the error that its rank leaves."""

from __future__ import annotations

import warnings

import torch
from peft.utils.integrations import dequantize_module_weight
from torch import Tensor

from groupshuffle._kernels.precision import full_precision, widen
from groupshuffle.peft._layers.base import GSLayer
from groupshuffle.peft._libraries.private import conversion_request

_NEGLIGIBLE = 1e-4


@torch.no_grad()
def additive_change(layer: GSLayer, adapter_name: str) -> Tensor:
    """W_new − W, in float32 or better."""
    weight = widen(dequantize_module_weight(layer.base_layer).detach())
    with full_precision(weight.device):
        return layer.fold([adapter_name], "weight", weight) - weight


def check_conversion(layer: GSLayer, adapter_name: str) -> None:
    """peft asks every layer before it converts any, and the first answers for the model."""
    request = conversion_request()
    if request is None:
        return
    model, rank = request
    layers = {name: m for name, m in model.named_modules() if isinstance(m, GSLayer)}
    if layer is not next(iter(layers.values())) or layer.merged:
        return
    configs = getattr(model, "peft_config", {})
    if not any(other.slots(adapter_name) for other in layers.values()):
        raise ValueError(f"no adapter named {adapter_name!r}: there are {list(configs)}")
    if getattr(configs.get(adapter_name), "pooling", None) == "mean":
        raise ValueError('LoRA cannot express pooling="mean": serve the merged model instead')
    if all(type(other) is type(layer) for other in layers.values()):
        _report_error(layers, adapter_name, rank)


def _report_error(layers: dict[str, GSLayer], adapter_name: str, rank: float) -> None:
    lost, whole = {}, {}
    for name, layer in layers.items():
        squares = torch.linalg.svdvals(additive_change(layer, adapter_name)).double().square()
        # A float is the share of the squared singular values to keep.
        kept = (
            rank if isinstance(rank, int) else (squares.cumsum(0) < rank * squares.sum()).sum() + 1
        )
        lost[name], whole[name] = float(squares[int(kept) :].sum()), float(squares.sum()) or 1e-300
    error = (sum(lost.values()) / sum(whole.values())) ** 0.5
    if error > _NEGLIGIBLE:
        worst = max(lost, key=lambda name: lost[name] / whole[name])
        warnings.warn(
            f"at rank={rank} the LoRA adapter has a relative error of {error:.1%} in the change "
            f"to the weights, and {(lost[worst] / whole[worst]) ** 0.5:.1%} in {worst!r}. A GS "
            "adapter's change has full rank: raise the rank, or serve the merged model",
            stacklevel=5,
        )
