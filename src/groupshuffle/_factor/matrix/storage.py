"""The file format of a GSMatrix: safetensors, with a format name and version in the metadata."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from groupshuffle._extras import require
from groupshuffle._factor.matrix.blocks import Factor, block_shapes
from groupshuffle._files import replacing

FORMAT = "groupshuffle.GSMatrix"
VERSIONS = ("1", "2")  # The second adds factors whose blocks are listed one by one.


def write_factors(path: Path, factors: Sequence[Factor], permutations: Sequence[Tensor]) -> None:
    """Write m factors and m + 1 permutations, replacing `path` only once all is written."""
    tensors = {}
    for i, factor in enumerate(factors):
        if not isinstance(factor, Tensor):
            tensors[f"shapes.{i}"] = torch.tensor(block_shapes(factor), device="cpu")
            factor = torch.cat([block.flatten() for block in factor])
        tensors[f"factors.{i}"] = factor
    # The oldest version that can hold the matrix, so that earlier releases read it too.
    version = VERSIONS[len(tensors) > len(factors)]
    tensors |= dict(zip(_permutation_names(len(factors)), permutations, strict=True))
    # Copies, as safetensors refuses tensors that share memory and ignores lazy conjugation.
    tensors = {
        name: tensor.detach().cpu().resolve_conj().clone(memory_format=torch.contiguous_format)
        for name, tensor in tensors.items()
    }
    is_complex = tensors["factors.0"].is_complex()
    if is_complex:  # safetensors has no complex128
        tensors |= {n: torch.view_as_real(t) for n, t in tensors.items() if t.is_complex()}
    metadata = {"format": FORMAT, "version": version, "complex": str(is_complex).lower()}
    content = require("safetensors.torch", extra="approx").save(tensors, metadata)
    try:
        with replacing(path) as scratch:
            scratch.write_bytes(content)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def read_factors(path: Path) -> tuple[list[Factor], list[Tensor]]:
    """Return what `write_factors` stored."""
    safetensors = require("safetensors", extra="approx")
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    try:
        with safetensors.safe_open(str(path), framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise ValueError(
                    f"{path} was not written by GSMatrix.save or `groupshuffle approx`"
                )
            if metadata.get("version") not in VERSIONS:
                raise ValueError(
                    f"{path} has format version {metadata.get('version')}, and this release "
                    f"reads versions up to {VERSIONS[-1]}; upgrade groupshuffle"
                )
            names = file.keys()
            count = sum(name.startswith("factors.") for name in names)
            # Copies outlive the memory map, so the file can be replaced afterwards.
            factors = [file.get_tensor(f"factors.{i}").clone() for i in range(count)]
            permutations = [file.get_tensor(name).clone() for name in _permutation_names(count)]
            shapes = [
                file.get_tensor(f"shapes.{i}").clone() if f"shapes.{i}" in names else None
                for i in range(count)
            ]
        if metadata.get("complex") == "true":
            factors = [torch.view_as_complex(blocks) for blocks in factors]
        return list(map(_unpacked, factors, shapes)), permutations
    except (safetensors.SafetensorError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged or is no safetensors file: {error}") from None


def _unpacked(entries: Tensor, shapes: Tensor | None) -> Factor:
    if shapes is None and entries.ndim != 1:
        return entries
    if shapes is None or (shapes.dtype, shapes.shape[1:], entries.ndim) != (torch.int64, (2,), 1):
        raise RuntimeError("a factor's blocks do not each have a pair of integers as their shape")
    parts = entries.split(shapes.prod(1).tolist())
    return tuple(p.reshape(shape).clone() for p, shape in zip(parts, shapes.tolist(), strict=True))


def _permutation_names(num_factors: int) -> list[str]:
    return ["perm_in", *(f"permutations.{i}" for i in range(num_factors - 1)), "perm_out"]
