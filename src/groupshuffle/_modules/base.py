"""What every layer shares: a chain of factors, held in tensors that it knows by name."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle._factor.chains.chain import Chain
from groupshuffle._kernels.native import PLAIN_TYPES
from groupshuffle._modules.starts import check_start
from groupshuffle._modules.writing import write_by_name


class ChainLayer(nn.Module):
    """A layer whose matrix is P_out · B_m · P_(m-1) ⋯ P_1 · B_1 · P_in.

    A subclass sets `_chain`, calls `_create`, and defines `forward` and `reset_parameters`.
    tests/core/test_all_layers.py then asks for a case of it.
    """

    _version = 2  # torch records it in the metadata of each state dict.
    _chain: Chain
    _names: tuple[str, ...]  # Of the parameters that stand for the factors.
    checksum: Tensor | None

    def __init__(self, init: str, random_signs: bool) -> None:
        super().__init__()
        self.init, self.random_signs = check_start(init, random_signs)

    def _create(self, stem: str, dtype: torch.dtype | None, device: Any) -> None:
        """Register one uninitialised parameter a factor."""
        shapes = self._chain.shapes
        self._names = tuple(f"{stem}{index + 1}" for index in range(len(shapes)))
        for name, shape in zip(self._names, shapes, strict=True):
            blocks = torch.empty(shape, dtype=dtype, device=device)
            self.register_parameter(name, nn.Parameter(blocks))
        self.register_buffer("checksum", self._checksum(blocks.device))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_names" in state:
            return super().__setstate__(state)
        fresh = vars(self._like_pickled(state))  # It was pickled when state dicts had version 1.
        super().__setstate__(fresh | state | {"_buffers": fresh["_buffers"] | state["_buffers"]})
        self.checksum = self._checksum(next(self.parameters()).device)

    @staticmethod
    def _like_pickled(state: dict[str, Any]) -> ChainLayer:
        """A new layer with the structure of that old one."""
        raise NotImplementedError

    @property
    def point(self) -> tuple[Tensor, ...]:
        """The unique blocks of B_1 to B_m: the parameters themselves, unless they are Cayley's."""
        return tuple(getattr(self, name) for name in self._names)

    @property
    def factors(self) -> tuple[Tensor, ...]:
        """Another name for `point`."""
        return self.point

    def dense(self) -> Tensor:
        """The layer's matrix, of shape (outputs, inputs)."""
        return self._chain.forwards.dense(self._chain.operands(self.point))

    @torch.no_grad()
    def set_point(self, point: Sequence[Tensor]) -> None:
        """Take the unique blocks of B_1 to B_m, or raise an error and change nothing."""
        shapes = self._chain.shapes
        is_list = isinstance(point, tuple | list) and len(point) == len(shapes)
        if not (is_list and all(isinstance(blocks, Tensor) for blocks in point)):
            raise TypeError(f"point must be a tuple of {len(shapes)} tensors, one for each factor")
        for index, (blocks, shape) in enumerate(zip(point, shapes, strict=True)):
            if blocks.shape != shape:
                raise ValueError(
                    f"point[{index}] must have shape {shape}, got {tuple(blocks.shape)}"
                )
            self._check_blocks(blocks, index)
        self._hold([blocks.clone() for blocks in point])  # They may be our own, in another order.

    def _check_blocks(self, blocks: Tensor, index: int) -> None:
        if blocks.is_complex() and not getattr(self, self._names[index]).is_complex():
            raise TypeError(f"point[{index}] is complex, but the layer is real")

    def _hold(self, point: Sequence[Tensor]) -> None:
        write_by_name(self, dict(zip(self._names, point, strict=True)))

    # State dicts. Their metadata holds a digest of the structure, but safetensors drops metadata.
    # So a layer whose structure does not follow from its sizes has the digest in a tensor too.

    def _digest(self) -> int:
        return self._chain.digest

    def _is_usual(self) -> bool:
        """Whether the permutations are the default ones, and no sharing map was given."""
        raise NotImplementedError

    def _checksum(self, device: torch.device) -> Tensor | None:
        if self._is_usual():
            return None
        # Bytes keep their values when a whole state dict is cast to half precision.
        with torch.inference_mode(False):
            return torch.tensor(list(self._digest().to_bytes(4)), dtype=torch.uint8, device=device)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.checksum is not None and not keep_vars:  # `to_empty` spoils the buffer.
            destination[prefix + "checksum"] = self._checksum(self.checksum.device)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["structure"] = self._digest()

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
        stored = Stored(state_dict, prefix, local_metadata)
        try:
            self._check_stored(stored)
        except ValueError as error:
            error_msgs.append(f"{prefix}{error}")
            return
        self._make_room_for(stored)
        state_dict.pop(prefix + "checksum", None)
        if self.checksum is not None:
            like = stored.tensor(self._names[0])
            device = (self.checksum if like is None else like).device
            state_dict[prefix + "checksum"] = self._checksum(device)
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _check_stored(self, stored: Stored) -> None:
        """Raise a ValueError for a state that does not fit, before anything has changed."""
        if (stored.version or 1) > self._version:
            raise ValueError("* was saved by a newer groupshuffle; upgrade to load it")
        if stored.digest is not None and stored.digest not in self._loadable_digests(stored):
            raise ValueError(
                "* was saved by a layer with other block sizes, permutations, sharing or widths"
            )
        for name in self._names:
            stored.check_like(name, getattr(self, name))

    def _loadable_digests(self, stored: Stored) -> Sequence[int]:
        return self._chain.digests

    def _make_room_for(self, stored: Stored) -> None:
        """Take on the form of a checked state, before torch copies its tensors."""
        if self.checksum is not None and stored.digest is None and stored.has(self._names[-1]):
            stored.warn_if_undated(
                "checksum", "its permutations and sharing are taken to be those of this layer"
            )


class Stored:
    """One layer's part of a state dict that is being loaded."""

    def __init__(self, state: dict[str, Any], prefix: str, metadata: Mapping[str, Any]) -> None:
        self.state, self.prefix = state, prefix
        self.version: int | None = metadata.get("version")
        self.digest: int | None = metadata.get("structure")
        checksum = self.tensor("checksum")
        if type(checksum) in PLAIN_TYPES and checksum is not None and not checksum.is_meta:
            values = checksum.flatten().tolist()
            self.digest = int.from_bytes(round(abs(value)) % 256 for value in values)

    def tensor(self, name: str) -> Tensor | None:
        value = self.state.get(self.prefix + name)
        return value if isinstance(value, Tensor) else None

    def has(self, name: str) -> bool:
        """Whether a parameter is there, perhaps under its pruned or parametrized name."""
        keys = (name, f"{name}_orig", f"parametrizations.{name}.original")
        return any(self.prefix + key in self.state for key in keys)

    def check_like(self, name: str, own: Tensor) -> None:
        value = self.tensor(name)
        if value is not None and value.shape != own.shape:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, not {tuple(own.shape)}: size mismatch"
            )
        if value is not None and value.is_complex() and not own.is_complex():
            raise ValueError(f"{name} is complex, which needs a complex dtype or group")

    def warn_if_undated(self, name: str, reading: str) -> None:
        """Without metadata, an old state cannot be told from a new one that lost a tensor."""
        if self.version is None:
            warnings.warn(
                f"the state dict has neither metadata nor {self.prefix}{name}, so {reading}. If "
                "it is not from an earlier release, load a whole state_dict() of a like layer",
                stacklevel=2,
            )
