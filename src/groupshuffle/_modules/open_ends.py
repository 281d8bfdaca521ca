"""Outer permutations that a layer's arguments leave open, for a search or a state to settle."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from groupshuffle._factor.chains.chain import Chain, chain_of
from groupshuffle._kernels.native import PLAIN_TYPES
from groupshuffle._layout import Layout, make_layout
from groupshuffle._layout.permutations import building_constants, check_permutation
from groupshuffle._modules.base import ChainLayer, Stored

_NAMES = ("found_in", "found_out")
_PLACE_VALUES = (2**24, 2**16, 2**8, 1)


class OpenEndedLayer(ChainLayer):
    """A layer that can hold a P_in and a P_out that it was not built with.

    No argument rebuilds those, so the state dict then has them, and a layer that was given none
    takes them from it. A structure, below, is a `Chain` or a `Layout`, which both have a digest.
    """

    _open = (False, False)  # Whether P_in, and P_out, was left to its default.

    def _as_built(self) -> list[Any]:
        """The structures that the arguments allow. A state without a digest has the first."""
        return [self._with_ends(None, None)]

    def _with_ends(self, perm_in: Tensor | None, perm_out: Tensor | None) -> Any:
        """The first of those, with these permutations in place of its own."""
        raise NotImplementedError

    def _structure(self) -> Any:
        raise NotImplementedError

    def _set_structure(self, structure: Any) -> None:
        raise NotImplementedError

    def _rewire(self, structure: Any) -> None:
        self._set_structure(structure)
        device = getattr(self, self._names[0]).device
        self.checksum = self._checksum(device)
        for name in _NAMES:
            self._buffers.pop(name, None)
        if all(structure.digest != built.digest for built in self._as_built()):
            self._buffers.update(self._encoded_ends(device))

    def _encoded_ends(self, device: torch.device) -> dict[str, Tensor]:
        """In bytes, which keep their values when a whole state dict is cast to half precision."""
        perm_in, *_, perm_out = self._chain.wiring.permutations
        with building_constants():
            return {
                name: (sigma[:, None] // torch.tensor(_PLACE_VALUES) % 256).to(device, torch.uint8)
                for name, sigma in zip(_NAMES, (perm_in, perm_out), strict=True)
            }

    def _loadable(self, stored: Stored) -> list[Any]:
        structures = [*self._as_built(), self._structure()]
        values = [stored.tensor(name) for name in _NAMES]
        if all(value is None for value in values):
            return structures
        if stored.digest is None:
            raise ValueError("checksum is missing, and found permutations need it")
        perm_in, *_, perm_out = self._chain.wiring.permutations
        ends: list[Tensor | None] = [None, None]
        for side, (value, own) in enumerate(zip(values, (perm_in, perm_out), strict=True)):
            if self._open[side] and value is not None and _is_readable(value, len(own)):
                with building_constants():
                    sigma = (value.cpu().long() * torch.tensor(_PLACE_VALUES)).sum(1)
                    ends[side] = check_permutation(sigma, len(own), _NAMES[side])
        with building_constants():
            return [*structures, self._with_ends(*ends)]

    def _loadable_digests(self, stored: Stored) -> list[int]:
        return [digest for structure in self._loadable(stored) for digest in _digests(structure)]

    def _make_room_for(self, stored: Stored) -> None:
        if stored.has(self._names[-1]) or stored.digest is not None:
            structures = self._loadable(stored)
            saved = next((s for s in structures if stored.digest in _digests(s)), structures[0])
            if saved.digest != self._digest():
                if stored.digest is None:
                    stored.warn_if_undated(
                        "checksum", "P_in and P_out are taken to be the defaults"
                    )
                self._rewire(saved)
        for name in _NAMES:
            stored.state.pop(stored.prefix + name, None)
        if _NAMES[0] in self._buffers:
            like = stored.tensor(self._names[0])
            device = (self.get_buffer(_NAMES[0]) if like is None else like).device
            for name, value in self._encoded_ends(device).items():
                stored.state[stored.prefix + name] = value
        super()._make_room_for(stored)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if _NAMES[0] in self._buffers and not keep_vars:  # `to_empty` spoils the buffers.
            for name, value in self._encoded_ends(self.get_buffer(_NAMES[0]).device).items():
                destination[prefix + name] = value


def with_open_ends(
    layout: Layout, is_open: tuple[bool, bool], perm_in: Tensor | None, perm_out: Tensor | None
) -> Layout:
    """`layout` with these permutations at its open ends, where None stands for the default."""
    key = layout.key
    before = perm_in if is_open[0] else key.perm_in
    after = perm_out if is_open[1] else key.perm_out
    return make_layout(key.n, key.block_size, key.share, key.permutation, before, after)


def _digests(structure: Chain | Layout) -> tuple[int, ...]:
    return (structure if isinstance(structure, Chain) else chain_of(structure)).digests


def _is_readable(value: Tensor, length: int) -> bool:
    return type(value) in PLAIN_TYPES and not value.is_meta and value.shape == (length, 4)
