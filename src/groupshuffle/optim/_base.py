"""What the Riemannian optimisers share: groups, state, and the stepping of batches."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels.precision import NARROW, full_precision
from groupshuffle._manifold.geometry import Geometry
from groupshuffle._manifold.groups import membership_fault
from groupshuffle._modules.casts import undo_casts
from groupshuffle._modules.constrained import (
    FLATTENED,
    Constraint,
    find_constraints,
    is_declared_unconstrained,
)
from groupshuffle.optim._batches import (
    Layer,
    Trainable,
    sort_parameters,
    stacked,
    unstack_into,
    whole,
)
from groupshuffle.optim._fused import fused_step
from groupshuffle.optim._rules import Rule, suited
from groupshuffle.optim._search import Search, flattened

# A group states the oldest version that can hold it. Version 2 added the search for a rate.
FORMAT_VERSION = 2
BRAKED = "braked"  # The group's rate falls with that of the first search, but does not rise.
Group = dict[str, Any]


def check_range(value: float, name: str, below: float = math.inf) -> None:
    if not 0 <= value < below:
        limit = "finite" if below == math.inf else f"below {below}"
        raise ValueError(f"{name} must be at least 0 and {limit}, got {value}")


def _is_on_device(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_cpu


def rate(group: Group) -> float | Tensor:
    """A captured step must take a tensor's rate from the device each time it is replayed."""
    lr = group["lr"]
    stays = isinstance(lr, Tensor) and (group.get("capturable") or _is_on_device(lr))
    return lr.reshape(()) if stays else float(lr)


def method_of(group: Group) -> str | None:
    """A group's `method` is a name, or a name with the state of its search or with `BRAKED`.

    A key of its own would make distributed checkpoints that lack it refuse to load.
    """
    method = group.get("method")
    return method[0] if isinstance(method, tuple | list) else method


def _search_state(group: Group) -> dict[str, Any] | str | None:
    method = group.get("method")
    return method[1] if isinstance(method, tuple | list) else None


def search_of(group: Group) -> Search | None:
    state = _search_state(group)
    return Search(**state) if isinstance(state, dict) else None


def set_search(group: Group, search: Search | str) -> None:
    state = search if isinstance(search, str) else dict(vars(search))
    group.update(method=(method_of(group), state), format_version=2)


@contextmanager
def at_rate(lr: float | Tensor, parameters: list[Tensor]) -> Iterator[tuple[list[Tensor], float]]:
    """What torch should step, and at which rate. A tensor's rate is applied afterwards, unread."""
    if not isinstance(lr, Tensor):
        yield parameters, lr
        return
    changes = [torch.zeros_like(parameter) for parameter in parameters]
    yield changes, 1.0
    torch_private.foreach_add_(parameters, [change.mul_(lr) for change in changes])


def as_groups(model: Trainable) -> list[Group]:
    """Parameter groups, from any of the forms that the optimisers accept."""
    if isinstance(model, Tensor):
        raise TypeError("model must be a module, or an iterable of parameters or of groups")
    items: list[Any] = list(model.parameters() if isinstance(model, nn.Module) else model)
    if not items:
        raise ValueError("model has no parameters to optimise")
    groups = [dict(item) for item in items] if isinstance(items[0], dict) else [{"params": items}]
    for group in groups:
        members = group["params"]
        if isinstance(members, set):
            raise TypeError("a group's params must be in a list, as the order of a set can change")
        group["params"] = [members] if isinstance(members, Tensor) else list(members)
    return groups


def split_groups(
    groups: list[Group], is_block: Callable[[Tensor], bool], other_lr: float
) -> list[Group]:
    """Give all but the blocks a group at `other_lr`, so that schedulers scale both rates."""
    result = []
    for group in groups:
        blocks: list[Any] = []
        others: list[Any] = []
        for item in group["params"]:
            (blocks if is_block(unnamed(item)) else others).append(item)
        parts = ({**group, "params": blocks}, {"lr": other_lr, **group, "params": others})
        result += [part for part in parts if part["params"]]
    return result


def unnamed(item: Tensor | tuple[str, Tensor]) -> Tensor:
    return item[1] if isinstance(item, tuple) else item


class RiemannianOptimizer(torch.optim.Optimizer):
    """Steps blocks by the subclass's rule, and hands every other parameter to torch."""

    keeps_blocks_orthogonal = True
    _METHOD: str
    _OTHER_METHODS: tuple[str, ...] = ()  # that a group, stored or not, may name instead

    def __init__(
        self, model: Trainable, defaults: Group, euclidean_lr: float | None, capturable: bool
    ) -> None:
        if capturable:  # Not stored otherwise: distributed checkpoints refuse keys that they lack.
            defaults = {**defaults, "capturable": True}
        self._constraints: dict[int, Constraint] = {}
        self._known: dict[int, Tensor] = {}
        groups = as_groups(model)
        if euclidean_lr is not None:
            if not (capturable and _is_on_device(euclidean_lr)):
                check_range(euclidean_lr, "euclidean_lr")
            blocks = find_constraints(unnamed(p) for group in groups for p in group["params"])
            groups = split_groups(groups, lambda p: id(p) in blocks, euclidean_lr)
        # The version is in the groups, as distributed checkpoints drop other top-level keys.
        super().__init__(groups, {**defaults, "method": self._METHOD, "format_version": 1})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("_constraints", {})
        self.__dict__.setdefault("_known", {})
        if self.defaults.get("capturable"):
            for group in self.param_groups:
                group.setdefault("capturable", True)

    def _rule(self, group: Group) -> Rule:
        raise NotImplementedError

    def _step_ordinary(self, group: Group, parameters: list[Tensor]) -> None:
        raise NotImplementedError

    def _check_group(self, group: Group) -> None:
        for name in ("lr", "weight_decay", "identity_decay"):
            if not (name == "lr" and group.get("capturable") and _is_on_device(group[name])):
                check_range(group[name], name, below=1e15)  # Past this a step could overflow.
        for name in ("maximize", "amsgrad", "euclidean_lr"):
            if group.get(name):
                raise ValueError(f"a parameter group of {type(self).__name__} cannot set {name}")
        if group["max_angle"] is not None and not group["max_angle"] > 0:
            raise ValueError(f"max_angle must be positive or None, got {group['max_angle']}")

    def add_param_group(self, param_group: Group) -> None:
        self._check_group({**self.defaults, **param_group})
        super().add_param_group(param_group)
        self._find_blocks()

    def _find_blocks(self) -> None:
        """Look up parameters not met before; accelerate, for one, swaps them after sharding."""
        current = {id(p): p for group in self.param_groups for p in group["params"]}
        if current.keys() == self._known.keys():
            return
        new = [p for key, p in current.items() if key not in self._known]
        undo_casts(new)
        found = find_constraints(new)
        kept = {key: value for key, value in self._constraints.items() if key in current}
        if new and not found and len(kept) < len(self._constraints):
            raise RuntimeError(FLATTENED)
        if any(_looks_like_blocks(p) for p in new if id(p) not in found):
            warnings.warn(
                "a parameter looks like orthogonal blocks but belongs to no live GS layer, so it "
                "will be trained without a constraint; pass the layer itself to the optimiser",
                stacklevel=2,
            )
        self._constraints, self._known = kept | found, current

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group in state_dict["param_groups"]:
            if group.get("format_version", 0) > FORMAT_VERSION:
                raise ValueError("this state was saved by a newer groupshuffle; upgrade to load it")
            if method_of(group) not in (self._METHOD, *self._OTHER_METHODS):
                raise ValueError(
                    f"this state was not saved by {type(self).__name__}; load it into the kind of "
                    "optimiser that saved it"
                )
        for stored, group in zip(state_dict["param_groups"], self.param_groups, strict=False):
            for key, parameter in zip(stored["params"], group["params"], strict=False):
                for name, value in state_dict["state"].get(key, {}).items():
                    if isinstance(value, Tensor) and value.ndim and value.shape != parameter.shape:
                        raise ValueError(
                            f"this state is for another model: {name} has shape "
                            f"{tuple(value.shape)} where {tuple(parameter.shape)} is needed"
                        )
        super().load_state_dict(state_dict)
        self._find_blocks()
        for parameter, state in self.state.items():
            if id(parameter) in self._constraints and "step" in state:
                state["step"] = state["step"].to(parameter.device, copy=True)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, after calling `closure` if given, and return what that returned."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._find_blocks()
        if any(self._known[key].dtype in NARROW for key in self._constraints):
            undo_casts(self._known.values())
        work = [sort_parameters(group["params"], self._constraints) for group in self.param_groups]
        for group, (batches, _) in zip(self.param_groups, work, strict=True):
            self._check_group(group)
            for geometry, layers in batches:
                self._check_new_blocks(geometry, layers)
        for group, (batches, _) in zip(self.param_groups, work, strict=True):
            if batches and self._step_blocks(group, batches):
                warnings.warn(
                    "a GS layer had a non-finite gradient and skipped this step",
                    RuntimeWarning,
                    stacklevel=2,
                )
        search = next(filter(None, map(search_of, self.param_groups)), None)
        for group, (_, ordinary) in zip(self.param_groups, work, strict=True):
            if search and _search_state(group) == BRAKED:
                group = group | {"lr": search.scaled(rate(group), highest=1.0)}
            if ordinary:
                self._step_ordinary(group, ordinary)
        return loss

    @torch_private.never_compiled
    def _step_blocks(self, group: Group, batches: list[tuple[Geometry, list[Layer]]]) -> int:
        """Step at the group's rate, or at the one that its search finds. Returns the skips."""
        rule, search = self._rule(group), search_of(group)
        is_searching = search is not None and not search.is_over
        if search is not None:
            if is_searching:
                blocks = [p for p in group["params"] if id(p) in self._constraints]
                gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in blocks]
                gradient, before = flattened(gradients), flattened(blocks)
                search = search.corrected(gradient)
            rule = replace(rule, lr=search.scaled(rule.lr))
        skipped = sum(
            self._step_batch(suited(rule, geometry), geometry, layers)
            for geometry, layers in batches
        )
        if search is not None and is_searching:
            set_search(
                group, search.after(gradient, flattened(blocks) - before, float(group["lr"]))
            )
        return skipped

    def _check_new_blocks(self, geometry: Geometry, layers: list[Layer]) -> None:
        """Look once, before their first step, whether an initialiser overwrote the blocks."""
        padded = (pair for layer in layers for pair in zip(layer, geometry.paddings, strict=True))
        for blocks, padding in padded:
            if blocks in self.state or blocks.is_meta:
                continue
            if fault := membership_fault(whole(blocks), geometry.group, padding=padding):
                raise ValueError(
                    f"a GS layer {fault}. Keep initialisers away from its blocks, or call its "
                    "reset_parameters() after them"
                )

    def _block_state(self, blocks: Tensor, rule: Rule) -> dict[str, Any]:
        # Plain tensors even under FSDP2: every rank steps whole layers.
        state = self.state[blocks]
        if "step" not in state:
            state["step"] = torch.zeros((), dtype=torch.float32, device=blocks.device)
        for name in rule.moment_names:
            if name not in state:
                state[name] = torch.zeros(blocks.shape, dtype=blocks.dtype, device=blocks.device)
        return state

    @torch_private.never_compiled  # A compiled step could not switch TF32 off.
    def _step_batch(self, rule: Rule, geometry: Geometry, layers: list[Layer]) -> int:
        """Step like layers at once. Returns how many skipped, where that is free to know."""
        states = [[self._block_state(blocks, rule) for blocks in layer] for layer in layers]
        skipped = fused_step(rule, geometry, layers, states)
        if skipped is not None:
            return skipped

        def stored(name: str) -> list[list[Tensor]]:
            return [[state[name] for state in layer] for layer in states]

        steps = stacked(stored("step"))
        with full_precision(steps[0].device):
            point, moments, moved = rule.apply(
                geometry,
                stacked(layers),
                stacked([[blocks.grad for blocks in layer] for layer in layers]),
                tuple(stacked(stored(name)) for name in rule.moment_names),
                steps,
            )
        unstack_into(layers, point)
        unstack_into(stored("step"), tuple(step + moved for step in steps))
        for name, moment in zip(rule.moment_names, moments, strict=True):
            unstack_into(stored(name), moment)
        return int((~moved).sum()) if moved.device.type == "cpu" else 0


def _looks_like_blocks(parameter: Tensor) -> bool:
    return (
        type(parameter) in (Tensor, nn.Parameter)
        and parameter.requires_grad
        and not parameter.is_meta
        and parameter.ndim == 3
        and parameter.numel() > 0
        and parameter.shape[1] == parameter.shape[2] > 1
        and membership_fault(parameter, "O") is None
        and not is_declared_unconstrained(parameter)
    )
