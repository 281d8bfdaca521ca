"""Modules that own blocks on a manifold, and how an optimiser finds them.

Tags on a parameter are lost by deepcopy, casts and sharding, so the constraint belongs to the
module. Given bare parameters, an optimiser asks the live modules which of them they own.
"""

import weakref
from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from groupshuffle._kernels.blocks import polar_factor, unit_determinant
from groupshuffle._kernels.precision import HALF
from groupshuffle._manifold.geometry import Geometry, PairGeometry
from groupshuffle._manifold.groups import membership_fault
from groupshuffle._modules.casts import PLAIN, FullPrecisionModule
from groupshuffle._modules.cayley import suspect_changes

FLATTENED = (
    "GS blocks have been flattened, as FSDP1 and ZeRO do, and cannot be kept orthogonal. Use DDP "
    'or FSDP2 (torch.distributed.fsdp.fully_shard), or build them with parametrization="cayley".'
)


class Constraint(NamedTuple):
    """The parameters, one per factor, that together make a point of `geometry`."""

    geometry: Geometry
    parameters: tuple[Tensor, ...]


_live: "weakref.WeakSet[ConstrainedModule]" = weakref.WeakSet()


class ConstrainedModule(FullPrecisionModule):
    """Keeps its own parameters in full precision, and on their manifold when they are loaded."""

    _version = 1  # torch records it in the metadata of each state dict.

    def __init__(self) -> None:
        super().__init__()
        _enrol(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _enrol(self)

    def _constraints(self) -> list[Constraint]:
        """Empty if any optimiser may train the parameters."""
        raise NotImplementedError

    def _structure_digest(self) -> int | None:
        """A checksum of what gives the parameters their meaning, beyond their shapes."""
        return None

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["structure"] = self._structure_digest()

    def _widened(self, parameter: Tensor) -> Tensor:
        constrained = any(p is parameter for c in self._constraints() for p in c.parameters)
        wide = parameter.float()
        return polar_factor(wide).contiguous() if constrained else wide

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        suspect_changes()
        if local_metadata.get("version", 1) > self._version:
            error_msgs.append(f"{prefix}* was saved by a newer groupshuffle; upgrade to load it")
            return
        if local_metadata.get("structure") not in (None, self._structure_digest()):
            error_msgs.append(
                f"{prefix}* was saved by a layer with other block sizes, permutations or sharing"
            )
            return
        groups = {id(p): c.geometry.group for c in self._constraints() for p in c.parameters}
        for name, own in self.named_parameters(remove_duplicate=False):
            stored = state_dict.get(prefix + name)
            if not isinstance(stored, Tensor):
                continue
            group = groups.get(id(own))
            fault = None
            if stored.shape != own.shape:
                fault = f"has shape {tuple(stored.shape)}, not {tuple(own.shape)}: size mismatch"
            elif stored.is_complex() and not own.is_complex():
                fault = "is complex, which needs group='U' or 'SU'"
            else:
                state_dict[prefix + name], fault = _restored(stored, own.dtype, group)
            if fault:
                error_msgs.append(f"{prefix}{name} {fault}")
                return
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )


def _restored(stored: Tensor, dtype: torch.dtype, group: str | None) -> tuple[Tensor, str | None]:
    """`stored` in full precision, and why it is not in `group` if so."""
    rounded = stored.dtype in HALF
    if rounded or stored.is_complex() != dtype.is_complex:
        stored = stored.to(dtype)
    if group is None or stored.is_meta or type(stored) not in PLAIN:
        return stored, None
    fault = membership_fault(stored, group, 3e-2 if rounded else 1e-3)
    if rounded and not fault:
        stored = polar_factor(stored).contiguous()
        stored = unit_determinant(stored) if group == "SU" else stored
    return stored, fault


def find_constraints(parameters: Iterable[Tensor]) -> dict[int, Constraint]:
    """The constraint on each of `parameters` that has one, by the parameter's id."""
    wanted = set()
    for parameter in parameters:
        wanted.add(id(parameter))
        for origin in getattr(parameter, "_param_infos", ()):  # FSDP1's FlatParameter
            if isinstance(origin.module, ConstrainedModule) and origin.module._constraints():
                raise RuntimeError(FLATTENED)
    constraints = {
        tuple(map(id, constraint.parameters)): constraint
        for module in list(_live)
        if any(id(parameter) in wanted for parameter in module.parameters())
        for constraint in module._constraints()
    }
    uses = Counter(key for keys in constraints for key in keys)
    found: dict[int, Constraint] = {}
    for keys, constraint in constraints.items():
        geometry, members = constraint
        if isinstance(geometry, PairGeometry) and any(uses[key] > 1 for key in keys):
            # A factor tied between layers has no one partner, so each moves on its own group.
            found |= {id(p): Constraint(geometry.factor(i), (p,)) for i, p in enumerate(members)}
        else:
            found |= dict.fromkeys(keys, constraint)
    found = {key: constraint for key, constraint in found.items() if key in wanted}
    if any(p.ndim != 3 for constraint in found.values() for p in constraint.parameters):
        raise RuntimeError(FLATTENED)
    return found


def _enrol(module: ConstrainedModule) -> None:
    _live.add(module)
    _guard_optimizers()


@cache
def _guard_optimizers() -> None:
    register_optimizer_step_pre_hook(_before_any_step)


# For each foreign optimiser: the ids of its parameters when last seen, and which were blocks.
_seen: "weakref.WeakKeyDictionary[Optimizer, tuple[list[int], list[Tensor]]]"
_seen = weakref.WeakKeyDictionary()


def _before_any_step(optimizer: Optimizer, args: Any, kwargs: Any) -> None:
    suspect_changes()
    if getattr(optimizer, "keeps_blocks_orthogonal", False):
        return
    if torch.compiler.is_compiling():
        torch.compiler.disable(_refuse_blocks)(optimizer)
    else:
        _refuse_blocks(optimizer)


def _refuse_blocks(optimizer: Optimizer) -> None:
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    ids = [id(p) for p in parameters]
    if optimizer not in _seen or _seen[optimizer][0] != ids:
        constraints = find_constraints(parameters)
        _seen[optimizer] = ids, [p for p in parameters if id(p) in constraints]
    if any(blocks.requires_grad for blocks in _seen[optimizer][1]):
        raise RuntimeError(
            f"{type(optimizer).__name__} would take the GS blocks off their manifold. Either train "
            "with one from groupshuffle.optim (for_finetuning, RiemannianAdam, RiemannianSGD), "
            "which groupshuffle.peft.prepare_trainer(trainer) sets up in a Trainer, or build the "
            'layers with parametrization="cayley", which suits any optimiser.'
        )
