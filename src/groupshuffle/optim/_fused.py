"""The native optimiser step, for real blocks in CPU memory under the Cayley retraction."""

import math
from array import array
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from groupshuffle._kernels import native, native_step
from groupshuffle._kernels.blocks import longest_step
from groupshuffle._kernels.native_step import Equations, Side
from groupshuffle._kernels.tracing import runs_eagerly
from groupshuffle._layout import Layout
from groupshuffle._layout.permutations import building_constants
from groupshuffle._manifold.geometry import FactorGeometry, Geometry, PairGeometry
from groupshuffle._manifold.tangent.equations import normal_equations
from groupshuffle.optim._batches import Layer
from groupshuffle.optim._rules import AdamRule, BalancedRule, MuonRule, Rule, SGDRule

_Tables = tuple[tuple[Side, ...], bool, Equations | None]


def fused_step(
    rule: Rule, geometry: Geometry, layers: list[Layer], states: list[list[dict[str, Any]]]
) -> int | None:
    """Do `rule.apply` in place and count the layers skipped, or return None if it cannot."""
    like = layers[0][0]
    if not (
        runs_eagerly()
        and native.library is not None
        and geometry.retraction == "cayley"
        and not any(geometry.paddings)
        and like.dtype in (torch.float32, torch.float64)
        and native.is_plain(like)
        and all(blocks.shape[-1] <= native.library.largest_block for blocks in layers[0])
    ):
        return None
    tables, settings = _tables(geometry, like.shape), _settings(rule, like.dtype)
    if tables is None or settings is None:
        return None

    # Native code trusts its pointers, so every tensor is checked at every step.
    dtype, names = like.dtype, rule.moment_names
    shapes = [(side.unique, side.size, side.size) for side in tables[0]]
    addresses, absent = array("q"), [0] * (2 - len(names))
    written: list[Tensor] = []
    for layer, layer_states in zip(layers, states, strict=True):
        for blocks, state, shape in zip(layer, layer_states, shapes, strict=True):
            gradient, count = blocks.grad, state["step"]
            moments = [state[name] for name in names]
            if not _fits(count, (), torch.float32):
                return None
            for tensor in (blocks, gradient, *moments):
                if not _fits(tensor, shape, dtype):
                    return None
            addresses.extend(map(Tensor.data_ptr, (blocks, gradient, count, *moments)))  # type: ignore[arg-type]
            addresses.extend(absent)
            written += (blocks, count, *moments)
    if len(set(addresses[::5])) * 5 < len(addresses):  # Threads would race for tied blocks.
        return None
    skipped = native_step.step(addresses, dtype, *tables, settings)
    torch.autograd.graph.increment_version(written)
    return skipped


def _fits(tensor: Any, shape: tuple[int, ...], dtype: torch.dtype) -> bool:
    return (
        native.is_plain(tensor)
        and tensor.dtype is dtype
        and tensor.shape == shape
        and tensor.is_contiguous()
    )


def _settings(rule: Rule, dtype: torch.dtype) -> dict[str, float] | None:
    common = {
        "lr": float(rule.lr),
        "identity_decay": rule.identity_decay,
        "max_angle": math.inf if rule.max_angle is None else rule.max_angle,
        "longest_step": longest_step(dtype),
    }
    if type(rule) is AdamRule:
        adam = {"beta1": rule.beta1, "beta2": rule.beta2, "eps": rule.eps}
        return common | adam | {"reference_size": rule.REFERENCE_BLOCK_SIZE}
    if type(rule) is BalancedRule:
        common |= {"typical_gain": rule.TYPICAL_GAIN, "largest_gain": rule.LARGEST_GAIN}
    if type(rule) is MuonRule or type(rule) is BalancedRule:
        quintic = dict(zip(("linear", "cubic", "quintic"), rule.QUINTIC, strict=True))
        return common | quintic | {"beta1": rule.kept, "eps": rule.eps, "rounds": rule.ROUNDS}
    if type(rule) is SGDRule:
        sgd = {"momentum": rule.momentum, "dampening": rule.dampening}
        return common | sgd | {"nesterov": bool(rule.nesterov)}
    return None


@lru_cache(maxsize=128)
def _tables(geometry: Geometry, shape: torch.Size) -> _Tables | None:
    with building_constants():
        if isinstance(geometry, FactorGeometry):
            copies = torch.tensor(geometry.copies).expand(shape[0])
            side = Side(size=shape[-1], unique=shape[0], on_left=geometry.left, copies=copies)
            return (side,), False, None
        if not isinstance(geometry, PairGeometry):
            return None
        sides = native_step.linked_sides(geometry.layout)
        if not (geometry.coupled and geometry.layout.shared):
            return sides, geometry.coupled, None
        equations = _equations(geometry.layout)
        return None if equations is None else (sides, True, equations)


def _equations(layout: Layout) -> Equations | None:
    tables = normal_equations(layout, False, torch.device("cpu"), torch.float64)
    if not tables.direct:
        return None
    entries = [
        torch.stack([flat // size, flat % size], 1)
        for flat, size in ((tables.entries1, layout.b1), (tables.entries2, layout.b2))
    ]
    shared = (
        "components component kept_ends dropped_ends rows columns copies null_basis count values"
    )
    return Equations(
        vertices=tables.size,
        first_vertices=len(tables.entries1),
        links=len(tables.count),
        nonzeros=len(tables.values),
        entries=torch.cat(entries),
        **{name: getattr(tables, name) for name in shared.split()},
    )
