"""Carry the text through the original and the quantised model side by side, a layer at a time."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import Tensor, nn

from groupshuffle.finetuning._engine.progress import Progress
from groupshuffle.peft._speed.allocator import keeping_freed_memory
from groupshuffle.peft._speed.linear import fast_frozen_layers
from groupshuffle.quantization._architectures import is_linear, name_of
from groupshuffle.quantization._checkpoints import Original, Shards
from groupshuffle.quantization._config import PackedConfig
from groupshuffle.quantization._fitting import pack_layers, pack_table
from groupshuffle.quantization._layers import InputRotation, PackedEmbedding

Call = Callable[[Tensor], Tensor]


def pack_model(
    original: Original, calibration: Tensor, held_out: Tensor, config: PackedConfig, out: Shards
) -> Iterator[Tensor]:
    """Write all tensors, and complete `config`. Returns the original's logits on `held_out`."""
    exact, calls = _first_inputs(original, calibration)
    tested, test_calls = _first_inputs(original, held_out)
    rounded = exact

    def write(name: str, part: nn.Module) -> None:
        out.add(part.state_dict(prefix=f"{name}."))
        rotations = (each for each in part.modules() if isinstance(each, InputRotation))
        config.block_sizes |= {str(each.width): each.block_size for each in rotations}

    with Progress("quantising", len(calls), "layer") as progress:
        for index, (call, test_call) in enumerate(zip(calls, test_calls, strict=True)):
            layer, name = original.layer(index), f"{original.layers_name}.{index}"
            # For one layer only: packed tensors split the heap, and its holes would add up.
            with keeping_freed_memory():
                with fast_frozen_layers(layer, "float32"):
                    tested = test_call(tested)
                    exact, groups = _run_original(layer, call, exact)
                config.groups += [[f"{name}.{own}" for own in names] for names, _ in groups]
                rounded = _run_and_pack(layer, call, rounded, groups, config)
            write(name, layer)
            layer.to("meta")
            progress.advance()

    model = original.model
    rounded, exact = (
        _finish(original, model.base_model, calibration, x)[0] for x in (rounded, exact)
    )
    tables = name_of(model, original.head), name_of(model, original.embedding)
    write(tables[0], pack_table(original.head, rounded, exact, config))
    replaced = [original.layers_name, tables[0]]
    if type(original.embedding) is nn.Embedding:  # Others do more than look rows up.
        config.embedding = "head" if original.is_tied else "packed"
        replaced.append(tables[1])
    if config.embedding == "packed":
        write(tables[1], PackedEmbedding(pack_table(original.embedding, None, None, config), True))
    prefixes = tuple(f"{name}." for name in replaced)
    out.add({key: x for key, x in model.state_dict().items() if not key.startswith(prefixes)})
    windows = zip(held_out.split(1), tested.split(1), strict=True)
    return (_finish(original, model, ids, hidden).logits for ids, hidden in windows)


def _first_inputs(original: Original, ids: Tensor) -> tuple[Tensor, list[Call]]:
    """The input of the first layer, and each layer with its masks and positions filled in."""
    inputs, calls = [], []

    def record(layer: nn.Module, hidden: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        inputs.append(hidden)
        calls.append(lambda x: layer(x, *args, **kwargs))
        return hidden

    with _instead_of_layers(original, record):
        original.model.base_model(ids, use_cache=False)
    return inputs[0], calls


def _finish(original: Original, model: nn.Module, ids: Tensor, hidden: Tensor) -> Any:
    """What `model` returns if its last layer gives `hidden`."""
    with _instead_of_layers(original, lambda *args, **kwargs: hidden):
        return model(ids, use_cache=False)


@contextlib.contextmanager
def _instead_of_layers(original: Original, forward: Callable[..., Tensor]) -> Iterator[None]:
    for layer in original.layers:
        layer.forward = partial(forward, layer)
    try:
        yield
    finally:
        for layer in original.layers:
            del layer.forward


def _run_original(
    layer: nn.Module, call: Call, hidden: Tensor
) -> tuple[Tensor, list[tuple[list[str], Tensor]]]:
    """The layer's output, and the names of the linear layers that read each tensor."""
    readers: dict[int, tuple[list[str], Tensor]] = {}

    def record(name: str, _: nn.Module, inputs: tuple[Tensor]) -> None:
        readers.setdefault(id(inputs[0]), ([], inputs[0]))[0].append(name)

    with contextlib.ExitStack() as hooks:
        for name, module in layer.named_modules():
            if is_linear(module):
                hooks.enter_context(module.register_forward_pre_hook(partial(record, name)))
        return call(hidden), list(readers.values())


def _run_and_pack(
    layer: nn.Module,
    call: Call,
    hidden: Tensor,
    groups: list[tuple[list[str], Tensor]],
    config: PackedConfig,
) -> Tensor:
    """Each group is packed as the pass reaches it, and so sees the errors of those before it."""

    def pack(names: list[str], exact: Tensor, inputs: Tensor) -> Tensor:
        members = [layer.get_submodule(name) for name in names]
        for name, packed in zip(names, pack_layers(members, inputs, exact, config), strict=True):
            layer.set_submodule(name, packed)
        return layer.get_submodule(names[0])(inputs)

    while groups:
        names, exact = groups.pop()
        layer.get_submodule(names[0]).forward = partial(pack, names, exact)
    return call(hidden)
