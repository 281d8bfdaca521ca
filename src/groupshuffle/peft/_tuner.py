"""The peft tuner: puts GS adapters into a model and manages them there."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from peft.tuners.tuners_utils import BaseTuner, BaseTunerLayer
from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING
from peft.utils.integrations import remove_torch_wrapper_names
from torch import Tensor, nn

from groupshuffle.peft import _merge
from groupshuffle.peft._adapter import ADAPTERS, Adapter
from groupshuffle.peft._config import PREFIX, GSConfig
from groupshuffle.peft._fusion import add_fused_adapter
from groupshuffle.peft._heads import pooling
from groupshuffle.peft._kinds import LAYER_CLASSES, describe, reads_weights_of_children
from groupshuffle.peft._layer import GSLayer, adapted_layers, base_device_and_dtype
from groupshuffle.peft._rollback import all_or_nothing
from groupshuffle.peft._structure import LayerStructure, split_width
from groupshuffle.peft._validation import check_tensors

_PAPER_TARGETS = ["query", "key", "value", "output.dense"]
_DEFAULT_TARGETS: dict[str, Any] = TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING | {
    "distilbert": ["q_lin", "k_lin", "v_lin", "out_lin", "lin2"],
    "mpnet": ["q", "k", "v", "o", "output.dense"],
    **dict.fromkeys(("bert", "roberta", "xlm-roberta", "camembert", "electra"), _PAPER_TARGETS),
}


class GSModel(BaseTuner):
    """The `base_model` of a `PeftModel` with GS adapters."""

    prefix = PREFIX
    tuner_layer_cls = GSLayer
    target_module_mapping = _DEFAULT_TARGETS

    def __init__(
        self, model: nn.Module, peft_config: Any, adapter_name: str, **kwargs: Any
    ) -> None:
        with all_or_nothing(model):
            super().__init__(model, peft_config, adapter_name, **kwargs)

    def inject_adapter(
        self, model: nn.Module, adapter_name: str, *args: Any, **kwargs: Any
    ) -> None:
        """Add an adapter to every target, or to none, and record the resolved structure."""
        # A copy, so that the caller's config can go on to serve another model or adapter.
        config: Any = copy.deepcopy(self.peft_config[adapter_name])
        config._validate()
        self._layers_to_rebuild = config._layers
        with all_or_nothing(self):
            self.peft_config[adapter_name] = config
            super().inject_adapter(model, adapter_name, *args, **kwargs)
            layers = {
                name: adapter.structure
                for name, layer in adapted_layers(model).items()
                for adapter in layer.adapters([adapter_name])
            }
            _check_complete(config, layers, self._layers_to_rebuild)
            config._layers = layers
            pooling.pool_for(model, self.peft_config)

    def _create_and_replace(
        self,
        peft_config: Any,
        adapter_name: str,
        target: nn.Module,
        target_name: str,
        parent: nn.Module,
        current_key: str,
        parameter_name: str | None = None,
    ) -> None:
        if isinstance(target, BaseTunerLayer) and not isinstance(target, GSLayer):
            raise ValueError(
                f"{current_key!r} already holds another kind of adapter: merge or unload it first"
            )
        base = target.base_layer if isinstance(target, GSLayer) else target
        if self._layers_to_rebuild is None:
            structure = _resolve(peft_config, current_key, base)
        else:
            structure = _recall(self._layers_to_rebuild, current_key, base)
        device, dtype = base_device_and_dtype(base)
        try:
            adapter = Adapter(structure, peft_config, dtype, device)
        except ValueError as error:
            raise ValueError(f"cannot adapt {current_key!r}: {error}") from None
        if not isinstance(target, GSLayer):
            target = LAYER_CLASSES[structure.kind](base, reads_weights_of_children(parent))
            setattr(parent, target_name, target)
        target.groupshuffle_adapter[adapter_name] = adapter

    def _check_tied_modules(self, model: nn.Module, peft_config: Any) -> None:
        # peft warns that merging a tied target goes wrong, which it does not here.
        saved_only = copy.copy(peft_config)
        saved_only.target_modules = None
        super()._check_tied_modules(model, saved_only)

    def _check_merge_allowed(self) -> None:
        """Tied targets need no warning: see `_merge.untie`."""

    @contextmanager
    def _enable_peft_forward_hooks(self, *args: Any, **kwargs: Any) -> Iterator[None]:
        if kwargs.get("adapter_names") is not None:  # peft would drop it without a word
            raise ValueError(
                "GS adapters cannot be mixed within a batch (adapter_names=...): call "
                "set_adapter and run each adapter's rows separately"
            )
        yield

    def set_adapter(self, adapter_name: str | list[str], inference_mode: bool = False) -> None:
        """Activate one adapter, or several: the first in the list acts on the base weight first."""
        self._check_names([adapter_name] if isinstance(adapter_name, str) else adapter_name)
        with all_or_nothing(self):
            super().set_adapter(copy.copy(adapter_name), inference_mode=inference_mode)

    def delete_adapter(self, adapter_name: str) -> None:
        """Delete an adapter. If it is merged, the weights are rebuilt from the others."""
        self._check_names([adapter_name])
        with all_or_nothing(self):
            merged = _merge.merged_names(self.model)
            if adapter_name in merged:
                _merge.set_merged(self.model, [name for name in merged if name != adapter_name])
            remaining = [name for name in self.peft_config if name != adapter_name]
            active = [name for name in self.active_adapters if name != adapter_name]
            # peft lets each layer pick its own successor, and those can disagree.
            if adapter_name in self.active_adapters:
                for layer in adapted_layers(self.model).values():
                    layer.set_adapter(active or remaining[:1])
            super().delete_adapter(adapter_name)

    def add_weighted_adapter(
        self, adapters: Sequence[str], weights: Sequence[float], adapter_name: str
    ) -> None:
        """`groupshuffle.peft.fuse`, under the name that LoRA gives it."""
        add_fused_adapter(self, adapters, weights, adapter_name)

    def merge_adapter(
        self, adapter_names: list[str] | None = None, safe_merge: bool = False
    ) -> None:
        """Fold adapters into the base weights, keeping the originals. Merging is always safe."""
        _merge.set_merged(self.model, self._names_after_merging(adapter_names))

    def unmerge_adapter(self) -> None:
        """Put the original base weights back, bit for bit."""
        _merge.set_merged(self.model, [])

    def _unload_and_optionally_merge(
        self,
        merge: bool = True,
        progressbar: bool = False,
        safe_merge: bool = False,
        adapter_names: list[str] | None = None,
    ) -> Any:
        names = _merge.merged_names(self.model)
        if merge:
            names = self._names_after_merging(adapter_names or (names or None))
            _merge.check_mergeable(self.model, names)
            _merge.separate_aliases(self.model)
        breaks_a_tie = _merge.breaks_a_tie(self.model, names)
        owners = _merge.tying_models(self.model) if breaks_a_tie else []
        takes_the_mean = set(names) & set(pooling.mean_pooled(self.peft_config))
        model = super()._unload_and_optionally_merge(merge, progressbar, safe_merge, names)
        pooling.pool_for(model, {})
        if takes_the_mean:
            pooling.append_mean_layer(model)
        _merge.untie(owners)
        return model

    def _names_after_merging(self, names: list[str] | None) -> list[str]:
        if isinstance(names, str):
            raise TypeError(f"adapter_names must be a list of names, got {names!r}")
        names = self.active_adapters if names is None else names
        self._check_names(names)
        return list(dict.fromkeys([*_merge.merged_names(self.model), *names]))

    def _check_names(self, names: Sequence[str]) -> None:
        for name in names:
            if name not in self.peft_config:
                raise ValueError(f"no adapter named {name!r}: there are {list(self.peft_config)}")
        if len(set(names)) < len(names):
            raise ValueError(f"an adapter is named twice in {list(names)}")

    @classmethod
    def _get_adapter_state_dict(  # type: ignore[override]
        cls, model: nn.Module, state_dict: dict[str, Tensor], **kwargs: Any
    ) -> dict[str, Tensor]:
        # peft goes on to save embeddings from this dict; merged ones would get the adapter twice.
        for name, layer in adapted_layers(model).items():
            key = f"{name}.base_layer.weight"
            if layer.merged and key in state_dict:
                state_dict[key] = layer.original_weight().detach()
        return super()._get_adapter_state_dict(model=model, state_dict=state_dict, **kwargs)

    @classmethod
    def _remove_adapter_name_from_key(cls, key: str, adapter_name: str) -> str:
        return key.replace(f"{ADAPTERS}{adapter_name}.", ADAPTERS, 1)

    @classmethod
    def _remap_adapter_state_dict_for_load(
        cls, model: nn.Module, config: Any, adapter_name: str, state_dict: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        if adapter_name in _merge.merged_names(model):
            raise ValueError(f"adapter {adapter_name!r} is merged: call unmerge_adapter() first")
        stored = super()._remap_adapter_state_dict_for_load(model, config, adapter_name, state_dict)
        expected = {remove_torch_wrapper_names(k): v for k, v in model.state_dict().items()}
        required = {key for key in expected if f"{ADAPTERS}{adapter_name}." in key}
        # A model with injected adapters lacks the prefix that a PeftModel saves.
        comparable = {
            key if key in expected else key.removeprefix("base_model.model."): tensor
            for key, tensor in stored.items()
        }
        check_tensors(comparable, expected, required)
        return stored


def _resolve(config: GSConfig, name: str, base: nn.Module) -> LayerStructure:
    kind, in_features, out_features = describe(name, base)
    sizes = config._block_sizes(name)
    structure = LayerStructure(
        kind,
        in_features,
        out_features,
        input=split_width(in_features, *sizes) if config.side != "output" else (),
        output=split_width(out_features, *sizes) if config.side != "input" else (),
    )
    if not (structure.input or structure.output):
        raise ValueError(
            f"cannot adapt {name!r}: a width of 1 leaves no freedom to rotate with "
            f"side={config.side!r}. List it in exclude_modules or in modules_to_save"
        )
    return structure


def _recall(stored: dict[str, LayerStructure], name: str, base: nn.Module) -> LayerStructure:
    if name not in stored:
        raise ValueError(
            f"the adapter was made for another model: it has nothing for the target {name!r}"
        )
    structure = stored[name]
    kind, in_features, out_features = found = describe(name, base)
    if found != (structure.kind, structure.in_features, structure.out_features):
        raise ValueError(
            f"the adapter was made for another model: {name!r} was a {structure.kind} layer of "
            f"{structure.in_features} -> {structure.out_features} features, and here it is a "
            f"{kind} layer of {in_features} -> {out_features}"
        )
    return structure


def _check_complete(
    config: GSConfig, layers: dict[str, LayerStructure], stored: dict[str, LayerStructure] | None
) -> None:
    if stored is not None:
        absent = sorted(set(stored) - set(layers))
        if absent:
            raise ValueError(
                f"the adapter was made for another model: this one lacks {len(absent)} of its "
                f"layers, such as {absent[0]!r}"
            )
        return
    used = {pattern for name in layers for pattern in config._matching_patterns(name)}
    unused = sorted(set(config.block_size_pattern) - used)
    if unused:
        raise ValueError(f"block_size_pattern keys {unused} match none of the target layers")
