"""Mean pooling for classifiers that read their first token: a hook, and a layer once merged.

The first token becomes LayerNorm(first + GAIN · mean of the tokens), because one more encoder layer
can compute exactly that: without queries and keys its attention is the mean, and the first token
comes through the residual connection.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedModel

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels.precision import widen
from groupshuffle.peft._layers.base import GSLayer

# Part of the adapter format. Larger, it would overflow float16 on encoders with outlier features.
GAIN = 256.0
# Part of the format too. A head's hidden layer multiplies by this, where its tanh is nearly linear.
HIDDEN_GAIN = 0.125


@dataclass(frozen=True)
class Architecture:
    """Where a classifier keeps its parts. `hidden` is the head's dense layer before its last.

    BERT has a pooler in the backbone instead. `shift` is the bias that puts small values where
    `activation` is nearly linear.
    """

    hidden: str | None
    activation: Callable[[Tensor], Tensor] = torch.tanh
    shift: float = 0.0
    layers: str = "encoder.layer"
    value: str = "attention.self.value"
    output: str = "attention.output.dense"


_ROBERTA = Architecture("classifier.dense")
# MPNet is absent because it adds one bias by position to the attention of every layer.
ARCHITECTURES = {
    "bert": Architecture(None),
    "roberta": _ROBERTA,
    "xlm-roberta": _ROBERTA,
    "camembert": _ROBERTA,
    "electra": Architecture("classifier.dense", functional.gelu, 1.0),
    "distilbert": Architecture(
        "pre_classifier",
        torch.relu,
        0.5,
        "transformer.layer",
        "attention.v_lin",
        "attention.out_lin",
    ),
}


def architecture_of(model: nn.Module) -> Architecture | None:
    """None unless `model` is a classifier that can express the mean."""
    if not isinstance(model, PreTrainedModel) or getattr(model.config, "is_decoder", False):
        return None
    is_classifier = any(c.__name__.endswith("SequenceClassification") for c in type(model).mro())
    return ARCHITECTURES.get(model.config.model_type) if is_classifier else None


def require_architecture(model: nn.Module) -> Architecture:
    architecture = architecture_of(model)
    if architecture is None:
        raise ValueError(
            f"mean pooling needs an AutoModelForSequenceClassification of type "
            f"{', '.join(ARCHITECTURES)}, and {type(model).__name__} is none; keep its own pooling"
        )
    return architecture


def pooled_mean(backbone: nn.Module, args: Any, kwargs: Any, output: Any) -> Tensor:
    """The vector that replaces the first token, from what a forward hook on the backbone gets."""
    states = widen(output[0])
    mask = kwargs.get("attention_mask")
    if mask is None and len(args) > 1:
        mask = inspect.signature(backbone.forward).bind(*args).arguments.get("attention_mask")
    if mask is None:
        mean = states.mean(1)
    elif mask.ndim == 2:
        mean = (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
    else:
        raise ValueError("mean pooling needs an attention_mask of shape (rows, tokens)")
    summed = states[:, 0] + GAIN * mean
    return functional.layer_norm(summed, summed.shape[-1:], eps=1e-12).to(output[0].dtype)


class MeanPooling:
    """A forward hook for the backbone, which acts while `applies` says so."""

    def applies(self, backbone: nn.Module) -> bool:
        return True

    def __call__(self, backbone: nn.Module, args: Any, kwargs: Any, output: Any) -> Any:
        if not self.applies(backbone):
            return None
        pooled = pooled_mean(backbone, args, kwargs, output)
        changed = [torch.cat([pooled[:, None], output[0][:, 1:]], 1)]
        if getattr(backbone, "pooler", None) is not None:  # BERT's, trained on another vector
            changed.append(torch.tanh(HIDDEN_GAIN * pooled))
        if isinstance(output, tuple):
            return (*changed, *output[len(changed) :])
        return type(output)(**{**output, **dict(zip(output, changed, strict=False))})


class _AdapterPooling(MeanPooling):
    """Acts while the model runs one of the named adapters."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = tuple(names)

    def applies(self, backbone: nn.Module) -> bool:
        layer = next((m for m in backbone.modules() if isinstance(m, GSLayer)), None)
        if layer is None or layer.disable_adapters:
            return False
        return any(name in self.names for name in layer.merged_adapters or layer.active_adapters)


def pool_for(model: nn.Module, configs: dict[str, Any]) -> None:
    """Make `model` take the mean under those of the adapters whose configuration says so."""
    names = mean_pooled(configs)
    if not names and architecture_of(model) is None:
        return
    require_architecture(model)
    backbone: Any = model.base_model
    torch_private.remove_forward_hooks(backbone, lambda hook: isinstance(hook, _AdapterPooling))
    if names:
        backbone.register_forward_hook(_AdapterPooling(names), with_kwargs=True)


def mean_pooled(configs: dict[str, Any]) -> list[str]:
    return [name for name, config in configs.items() if getattr(config, "pooling", None) == "mean"]


def bypassed(model: Any) -> nn.Module | None:
    """BERT's pooler, in which nothing gets a gradient under the mean."""
    return model.base_model.pooler if require_architecture(model).hidden is None else None


def freeze_bypassed(model: Any) -> None:
    if (pooler := bypassed(model)) is not None:
        pooler.requires_grad_(False)


@torch.no_grad()
def pass_through(dense: Any, shift: float = 0.0) -> None:
    """Make a head's hidden layer hand its input on."""
    nn.init.eye_(dense.weight).mul_(HIDDEN_GAIN)
    dense.bias.fill_(shift)


@torch.no_grad()
def append_mean_layer(model: Any) -> None:
    """Write the pooling into the weights of a model that has no adapters left."""
    architecture, backbone = require_architecture(model), model.base_model
    layers = backbone.get_submodule(architecture.layers)
    like = layers[-1].get_submodule(architecture.value).weight
    with torch.random.fork_rng(devices=[]):
        layer = type(layers[-1])(model.config)
    for module in layer.modules():
        if isinstance(module, nn.Linear):
            nn.init.zeros_(module.weight)
            nn.init.zeros_(module.bias)
    nn.init.eye_(layer.get_submodule(architecture.value).weight)
    nn.init.eye_(layer.get_submodule(architecture.output).weight).mul_(GAIN)
    layers.append(layer.to(like.device, like.dtype).train(model.training).requires_grad_(False))
    model.config.num_hidden_layers = len(layers)
    if getattr(backbone, "pooler", None) is not None:
        pass_through(backbone.pooler.dense)
