"""A GS adapter as a plain LoRA adapter, which loads without this package."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import peft
from peft.utils import CONFIG_NAME, SAFETENSORS_WEIGHTS_NAME
from safetensors.torch import save_file
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from groupshuffle.peft._combining.low_rank import Factors, fit_factors
from groupshuffle.peft._injection.companions import ends_with
from groupshuffle.peft._injection.tying import GSTiedLayer
from groupshuffle.peft._layers.base import GSLayer
from groupshuffle.peft._layers.kinds import GSConvolutionLayer, GSEmbeddingLayer, GSParameterLayer
from groupshuffle.peft._layers.lookup import ROOT, adapted_layers, choose_adapter, places, unwrapped
from groupshuffle.peft._storage.folders import Source, staged

_INSTEAD = "serve the merged model instead"
_MOST_PADDED_RANK = 512  # A server may ask for a rank, though the layers are narrower.


class Lora(NamedTuple):
    config: peft.LoraConfig
    tensors: dict[str, Tensor]
    share: float


def export_lora(
    model: nn.Module,
    folder: str | os.PathLike[str],
    batches: Iterable[Mapping[str, Any] | Tensor] | None = None,
    *,
    rank: int = 16,
) -> float:
    """Save the active GS adapter as a LoRA adapter, for runtimes that know no other kind.

    A rotation's change has full rank, so this approximates it. Each layer gets the change of
    this rank that leaves the least squared error in its outputs on `batches`. `modules_to_save`
    and trained tokens go along whole. The model stays as it was.

    Args:
        model: A peft model, or a transformers model after `add_adapter`.
        folder: Where the adapter's two files go.
        batches: Inputs like those that the model will serve, each a dict of its arguments or one
            tensor. About 10,000 tokens are enough. None truncates the SVD of each weight's change,
            which loses far more.
        rank: That of every layer.

    Returns:
        The share of the squared change in a layer's outputs that is kept on `batches`, or
        without them in its weight, as a mean over the layers. Most of what is lost does not
        matter to the model's loss, so measure that too.
    """
    folder = Path(folder)
    if (folder / CONFIG_NAME).is_file() and Source.of(folder, {}).holds_gs_adapter():
        raise FileExistsError(f"{folder} holds a GS adapter, which would be lost; choose another")
    inputs = None if batches is None else _listed(batches)

    def calibrate() -> None:
        device = next(model.parameters()).device
        for batch in inputs or ():
            if isinstance(batch, Tensor):
                model(batch.to(device))
            else:
                model(**{k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()})

    lora = as_lora(model, rank, calibrate if inputs else None)
    with staged(folder) as scratch:
        lora.config.save_pretrained(str(scratch))
        save_file(lora.tensors, scratch / SAFETENSORS_WEIGHTS_NAME, {"format": "pt"})
    return lora.share


def _listed(batches: Iterable[Any]) -> list[Any]:
    listed = [batches] if isinstance(batches, Mapping | Tensor) else list(batches)
    if not listed or not all(isinstance(batch, Mapping | Tensor) for batch in listed):
        raise ValueError("batches must hold at least one dict of the model's arguments, or tensor")
    return listed


def expressible_layers(model: nn.Module, rank: int) -> dict[str, GSLayer]:
    """The layers of the active adapter. A ValueError says what LoRA could not express."""
    if type(rank) is not int or rank < 1:
        raise ValueError(f"rank must be a whole number from 1 up, got {rank!r}")
    name = choose_adapter(model, None)
    if unwrapped(model).peft_config[name].pooling == "mean":
        raise ValueError(
            "this classifier reads the mean of its tokens, which LoRA cannot express; "
            f"{_INSTEAD}, or train it with the pooling 'own' (--pooling own)"
        )
    layers = {path: layer for path, layer in adapted_layers(model).items() if layer.touched([name])}
    for path, layer in layers.items():
        if layer.merged or layer.disable_adapters:
            raise ValueError(f"the adapter {name!r} is merged or disabled; undo that first")
        if problem := _obstacle(layer):
            raise ValueError(f"cannot export {path!r} as LoRA, because {problem}; {_INSTEAD}")
    widest = max(layer.out_features for layer in layers.values())
    if rank > max(widest, _MOST_PADDED_RANK):
        raise ValueError(f"a rank of {rank} is more than any layer has; {widest} is exact")
    return layers


def _obstacle(layer: GSLayer) -> str | None:
    if isinstance(layer, GSTiedLayer):
        return "it is tied to the adapted embedding"
    if isinstance(layer, GSParameterLayer):
        return "its adapter is on bare parameters, such as fused experts"
    if layer.parent_reads_weight:
        return "the module around it reads its weight, and would pass LoRA by"
    if isinstance(layer, GSConvolutionLayer) and (
        layer.probe_shape() or layer.base_layer.padding_mode != "zeros"
    ):
        return "it pads or weighs its input in a way that LoRA's convolution would not"
    return None


def as_lora(model: nn.Module, rank: int, calibrate: Callable[[], object] | None) -> Lora:
    """The configuration, and the tensors under the names that they have in a file."""
    layers, name = expressible_layers(model, rank), choose_adapter(model, None)
    with _evaluating(model):
        factors = fit_factors(model, layers, name, rank, calibrate)
    tensors = _trained_in_full(unwrapped(model), name)
    for path, layer in layers.items():
        tensors |= {f"{ROOT}{path}.{k}": v for k, v in _shaped(layer, factors[path]).items()}
    own = unwrapped(model).peft_config[name]
    config = peft.LoraConfig(
        r=rank,
        lora_alpha=rank,
        target_modules=_targets(model, set(layers)),
        fan_in_fan_out=any(isinstance(layer.base_layer, Conv1D) for layer in layers.values()),
        task_type=own.task_type,
        base_model_name_or_path=own.base_model_name_or_path,
        revision=own.revision,
        modules_to_save=own.modules_to_save and list(own.modules_to_save),
        trainable_token_indices=own.trainable_token_indices,
        inference_mode=True,
    )
    tensors = {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()}
    return Lora(config, tensors, sum(each.share for each in factors.values()) / len(factors))


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _trained_in_full(model: nn.Module, adapter_name: str) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}
    for path, (_, module) in places(model).items():
        if isinstance(module, peft.utils.AuxiliaryTrainingWrapper):
            wrapper: Any = module  # Only its subclasses declare the second argument.
            own = wrapper.adapter_state_dict(adapter_name, module.state_dict())
            tensors |= {f"{ROOT}{path}.{key}": tensor for key, tensor in own.items()}
    return tensors


def _shaped(layer: GSLayer, factors: Factors) -> dict[str, Tensor]:
    up, down, _ = factors
    if isinstance(layer, GSEmbeddingLayer):
        return {"lora_embedding_A": down, "lora_embedding_B": up}
    if isinstance(layer, GSConvolutionLayer):
        kernel = layer.base_layer.kernel_size
        up, down = up.reshape(*up.shape, *[1] * len(kernel)), down.unflatten(1, (-1, *kernel))
    return {"lora_A.weight": down, "lora_B.weight": up}


def _targets(model: nn.Module, paths: set[str]) -> list[str] | str:
    """The plainest names that pick just these layers. Servers expect the likes of "q_proj"."""
    others = places(model).keys() - paths
    for endings in ({path.rpartition(".")[2] for path in paths}, paths):
        if not any(ends_with(other, endings) for other in others):
            return sorted(endings)
    return "|".join(map(re.escape, sorted(paths)))
