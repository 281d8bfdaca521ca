"""What the layers with orthogonal or unitary blocks share."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from groupshuffle._kernels.blocks import orthogonality_error, polar_factor, unit_determinant
from groupshuffle._kernels.native import PLAIN_TYPES
from groupshuffle._kernels.precision import HALF, widen
from groupshuffle._layout.padding import Padding
from groupshuffle._manifold.geometry import FactorGeometry
from groupshuffle._manifold.groups import Device, block_dtype, check_choice, membership_fault
from groupshuffle._modules.base import ChainLayer, Stored
from groupshuffle._modules.cayley import (
    cayley_blocks,
    cayley_parameter,
    exact_base,
    suspect_changes,
)
from groupshuffle._modules.constrained import ConstrainedModule, Constraint
from groupshuffle._modules.starts import starting_blocks
from groupshuffle._modules.writing import sharded_like, write_by_name

PARAMETRIZATIONS = ("riemannian", "cayley")


class RotationLayer(ChainLayer, ConstrainedModule):
    """A square chain whose blocks lie in `group`.

    Riemannian parameters `b1`, `b2`, ... are the blocks. Cayley parameters `generator1`, ... stand
    for base · cayley(K − Kᴴ). The buffers `base1`, ... are None, for the identity, until a start
    or a point needs them, so that the usual layer neither stores nor multiplies by them.
    """

    n: int
    group: str
    retraction: str

    def _create_blocks(
        self, parametrization: str, dtype: torch.dtype | None, device: Device
    ) -> None:
        self.parametrization = check_choice(parametrization, PARAMETRIZATIONS, "parametrization")
        is_cayley = parametrization == "cayley"
        self._create("generator" if is_cayley else "b", block_dtype(self.group, dtype), device)
        self._bases = tuple(f"base{i + 1}" for i in range(len(self._names)) if is_cayley)
        for name in self._bases:
            self.register_buffer(name, None)
        self._remember()
        RotationLayer.reset_parameters(self)  # That of a subclass may need what it has yet to add.

    @property
    def point(self) -> tuple[Tensor, ...]:
        """The unique blocks of B_1 to B_m: the parameters themselves when Riemannian."""
        self._notice_casts()
        if not self._bases:
            own: Any = self._parameters  # A module's `getattr` takes a microsecond.
            return tuple(
                [own[name] if name in own else getattr(self, name) for name in self._names]
            )
        factors = zip(self._names, self._bases, self._paddings, strict=True)
        return tuple(
            [
                cayley_blocks(self, name, self.group, self._buffers[base], padding)
                for name, base, padding in factors
            ]
        )

    @torch.no_grad()
    def orthogonality_error(self) -> float:
        """The largest entry of |BᴴB − I| over all blocks."""
        return float(torch.stack([orthogonality_error(blocks) for blocks in self.point]).max())

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Return to the start that `init` names. A random one is drawn again."""
        self._notice_casts()
        like = widen(getattr(self, self._names[0]))
        point = starting_blocks(self._chain, self.group, self.init, self.random_signs, like)
        if not self._bases:
            self._hold(point)
        else:
            zeros = [torch.zeros_like(blocks) for blocks in point]
            self._hold_cayley(zeros, None if self.init == "identity" else point)

    def train(self, mode: bool = True) -> Self:
        suspect_changes()
        return super().train(mode)

    @property
    def _paddings(self) -> tuple[Padding | None, ...]:
        return self._chain.paddings

    def _describe_start(self) -> str:
        return "" if self.init == "identity" else f", init={self.init!r}"

    def _check_blocks(self, blocks: Tensor, index: int) -> None:
        block_dtype(self.group, blocks.dtype, f"the dtype of point[{index}]")
        padding = self._paddings[index]
        if not blocks.is_meta and (fault := membership_fault(blocks, self.group, padding=padding)):
            raise ValueError(f"point[{index}] {fault}")

    def _hold(self, point: Sequence[Tensor]) -> None:
        self._notice_casts()
        if not self._bases:
            return super()._hold(point)
        if all(self._buffers[name] is None for name in self._bases):
            found = [cayley_parameter(blocks, self.group) for blocks in point]
            generators = [generator for generator in found if generator is not None]
            if len(generators) == len(point):
                return self._hold_cayley(generators, None)
        like = getattr(self, self._names[0])
        bases = [
            exact_base(blocks.to(like.device, like.dtype), self.group, padding)
            for blocks, padding in zip(point, self._paddings, strict=True)
        ]
        self._hold_cayley([torch.zeros_like(base) for base in bases], bases)

    def _hold_cayley(self, generators: Sequence[Tensor], bases: Sequence[Tensor] | None) -> None:
        suspect_changes()
        write_by_name(self, dict(zip(self._names, generators, strict=True)))
        for index in range(len(self._bases)):
            base: Any = bases and sharded_like(getattr(self, self._names[index]), bases[index])
            self._set_base(index, base.full_tensor() if hasattr(base, "full_tensor") else base)

    def _set_base(self, index: int, value: Tensor | None) -> None:
        """In place where it can, for graphs that were captured with the old one."""
        name, like = self._bases[index], getattr(self, self._names[index])
        if value is not None and self._buffers[name] is None:
            with torch.inference_mode(False):
                self._buffers[name] = torch.empty(value.shape, dtype=like.dtype, device=like.device)
        if value is None:
            self._buffers[name] = None
        else:
            getattr(self, name).copy_(value)

    def _guarded_names(self) -> tuple[str, ...]:
        return (*getattr(self, "_names", ()), *getattr(self, "_bases", ()))

    def _factor_geometry(self, index: int) -> FactorGeometry:
        """That of one factor while the others stand still."""
        raise NotImplementedError

    def _constraints(self) -> list[Constraint]:
        """Each factor on its own group, except those that a torch parametrization computes."""
        return [
            Constraint(self._factor_geometry(index), (blocks,))
            for index, name in enumerate(() if self._bases else self._names)
            if isinstance(blocks := getattr(self, name), nn.Parameter)
            or not parametrize.is_parametrized(self, name)
        ]

    def _check_stored(self, stored: Stored) -> None:
        self._notice_casts()
        super()._check_stored(stored)
        like = getattr(self, self._names[0])
        for name, base in zip(self._names, self._bases, strict=False):
            stored.check_like(base, getattr(self, name))
        for name, padding in zip(self._guarded_names(), cycle(self._paddings), strict=False):
            if (value := stored.tensor(name)) is not None:
                group = None if self._bases and name in self._names else self.group
                stored.state[stored.prefix + name] = _restored(
                    value, like.dtype, group, padding, name
                )

    @torch.no_grad()
    def _make_room_for(self, stored: Stored) -> None:
        suspect_changes()
        super()._make_room_for(stored)
        for index, name in enumerate(self._bases):
            base, held = stored.tensor(name), self._buffers[name]
            if base is not None and held is None:
                self._set_base(index, base)  # So that torch finds a buffer to load it into.
            elif base is None and held is not None and stored.has(self._names[index]):
                stored.warn_if_undated(name, "the base point is taken to be the identity")
                self._set_base(index, None)


def _restored(
    stored: Tensor, dtype: torch.dtype, group: str | None, padding: Padding | None, name: str
) -> Tensor:
    """`stored` in full precision, or a ValueError if it is not in `group`."""
    rounded = stored.dtype in HALF
    if rounded or stored.is_complex() != dtype.is_complex:
        stored = stored.to(dtype)
    if group is None or stored.is_meta or type(stored) not in PLAIN_TYPES:
        return stored
    if fault := membership_fault(stored, group, 3e-2 if rounded else 1e-3, padding):
        raise ValueError(f"{name} {fault}")
    if rounded:
        stored = polar_factor(stored).contiguous()
        stored = unit_determinant(stored, padding) if group == "SU" else stored
    return stored
