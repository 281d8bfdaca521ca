"""The files of a pretrained model, in a folder or on the hub, and what names them exactly."""

import functools
import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors
import torch
from transformers.utils import cached_file

from groupshuffle.peft._libraries import private

WEIGHTS = "weights"
# Beside the weights, these decide what a model answers. The list is part of a checkpoint's format.
_SETTINGS = (
    "config.json tokenizer.json tokenizer_config.json tokenizer.model spiece.model vocab.txt "
    "vocab.json merges.txt chat_template.jinja preprocessor_config.json 1_Pooling/config.json"
)
_DTYPES = {"BF16": "bfloat16", "F16": "float16"}


def find_file(name: str, revision: str | None, file: str) -> Path | None:
    """Where one of the model's files is on this machine, after any download."""
    path = private.file_if_present(name, revision, file)
    return Path(path) if path else None


def commit_of(name: str, revision: str | None = None) -> str | None:
    """The commit for which a revision on the hub stands now. A folder has none."""
    if os.path.isdir(name):
        return None
    if path := cached_file(name, "config.json", revision=revision):
        return Path(path).parent.name
    raise FileNotFoundError(f"{name} has no config.json; give a whole transformers model")


def weight_files(name: str, revision: str | None) -> list[Path]:
    """Asked for a model without them, transformers would have the hub convert its pickles."""
    config = find_file(name, revision, "config.json")
    stated = json.loads(config.read_bytes()).get("transformers_weights") if config else None
    for file in [stated] if stated else ["model.safetensors", "model.safetensors.index.json"]:
        if ".safetensors" not in file or not (path := find_file(name, revision, file)):
            continue
        if path.suffix != ".json":
            return [path]
        try:
            shards = sorted(set(json.loads(path.read_bytes())["weight_map"].values()))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"{path} is truncated or damaged") from None
        return [Path(cached_file(name, shard, revision=revision) or shard) for shard in shards]
    unreached = "" if os.path.isdir(name) else ", or the hub is out of reach"
    raise FileNotFoundError(
        f"{name} has no model.safetensors{unreached}. Pickled weights are never read: if you trust "
        "them, load the model in Python, write it and its tokenizer to a folder with "
        "save_pretrained, and give that folder"
    )


def fingerprint(name: str, revision: str | None) -> dict[str, str]:
    """A digest of the weights, however they are sharded, and of a folder's other files."""
    states = (path.stat() for path in weight_files(name, revision))
    stamp = tuple((state.st_ino, state.st_mtime_ns, state.st_ctime_ns) for state in states)
    parts = {WEIGHTS: _tensor_digests(name, revision, stamp)}
    if os.path.isdir(name):
        paths = {file: Path(name, file) for file in _SETTINGS.split()}
        parts |= {file: path.read_bytes() for file, path in paths.items() if path.is_file()}
    return {part: hashlib.sha256(content).hexdigest()[:16] for part, content in parts.items()}


@functools.lru_cache(maxsize=8)
def _tensor_digests(name: str, revision: str | None, stamp: tuple[Any, ...]) -> bytes:
    """The files are read again only when their `stamp` has changed."""
    digests = {}
    for file, key in _tensors(name, revision):
        tensor = file.get_tensor(key)
        content = hashlib.sha256(tensor.reshape(-1).view(torch.uint8).numpy().data).hexdigest()
        digests[key] = str(tensor.dtype), list(tensor.shape), content
    return json.dumps(digests, sort_keys=True).encode()


def stored_dtype(name: str, revision: str | None) -> str:
    """That of most of the weights. config.json may say otherwise."""
    counts: Counter[str] = Counter()
    for file, key in _tensors(name, revision):
        header = file.get_slice(key)
        counts[header.get_dtype()] += torch.Size(header.get_shape()).numel()
    return _DTYPES.get(counts.most_common(1)[0][0], "float32")


def stored_shapes(name: str, revision: str | None) -> dict[str, list[int]]:
    return {key: file.get_slice(key).get_shape() for file, key in _tensors(name, revision)}


def stored_tensor(name: str, revision: str | None, key: str) -> torch.Tensor | None:
    return next((f.get_tensor(key) for f, own in _tensors(name, revision) if own == key), None)


def _tensors(name: str, revision: str | None) -> Iterator[tuple[Any, str]]:
    for path in weight_files(name, revision):
        try:
            with safetensors.safe_open(path, framework="pt") as file:
                yield from ((file, key) for key in file.keys())  # noqa: SIM118
        except safetensors.SafetensorError as error:
            raise ValueError(f"the weights of {name} are truncated or damaged: {error}") from None
