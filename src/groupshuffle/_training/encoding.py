"""Tokenise examples once, and deal them into batches that need little padding."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from groupshuffle._readers.examples import Examples

_log = logging.getLogger(__name__)

IGNORED = -100  # a position that takes no part in the loss

_ROWS_AT_ONCE = 1000
_CHARACTERS_AT_ONCE = 200_000
_BATCHES_PER_POOL = 32
_BEFORE_SPACE = re.compile(r"(?<=\S)\s")


@dataclass(frozen=True)
class Dataset:
    """Token rows per model input. A target is a class, a number, or a row of next tokens.

    `hints` are class probabilities for each row, which training learns before the targets.
    """

    inputs: dict[str, list[np.ndarray]]
    targets: list[Any]
    pad_token: int
    truncated: int = 0
    hints: torch.Tensor | None = None

    def __len__(self) -> int:
        return len(self.inputs["input_ids"])

    @property
    def lengths(self) -> np.ndarray:
        return np.array([len(row) for row in self.inputs["input_ids"]])

    @property
    def is_causal(self) -> bool:
        return bool(self.targets) and isinstance(self.targets[0], np.ndarray)

    def subset(self, rows: Sequence[int] | np.ndarray) -> Self:
        inputs = {name: [column[i] for i in rows] for name, column in self.inputs.items()}
        return replace(self, inputs=inputs, targets=[self.targets[i] for i in rows], hints=None)

    def count_targets(self, rows: Sequence[int] | np.ndarray) -> int:
        if self.is_causal:
            return sum(int((self.targets[i] != IGNORED).sum()) for i in rows)
        return len(rows)

    def input_batch(self, rows: np.ndarray, device: torch.device) -> dict[str, torch.Tensor]:
        batch = {
            name: _pad([column[i] for i in rows], self.pad_token if name == "input_ids" else 0)
            for name, column in self.inputs.items()
        }
        batch["attention_mask"] = _pad([np.ones_like(self.inputs["input_ids"][i]) for i in rows], 0)
        return {name: tensor.to(device) for name, tensor in batch.items()}

    def target_batch(self, rows: np.ndarray, device: torch.device) -> torch.Tensor:
        targets = [self.targets[i] for i in rows]
        return (_pad(targets, IGNORED) if self.is_causal else torch.tensor(targets)).to(device)


def _pad(rows: list[np.ndarray], filler: int) -> torch.Tensor:
    padded = np.full((len(rows), max(map(len, rows))), filler, dtype=np.int64)
    for target, row in zip(padded, rows, strict=True):
        target[: len(row)] = row
    return torch.from_numpy(padded)


def encode(examples: Examples, tokenizer: Any, max_length: int) -> Dataset:
    """Tokenise a file's examples, and log how many were cut to `max_length` tokens."""
    if examples.labels is not None:
        dataset = _encode_labelled(examples, tokenizer, max_length)
    elif len(examples.texts) == 2:
        dataset = _encode_completions(examples, tokenizer, max_length)
    else:
        dataset = _encode_documents(examples, tokenizer, max_length)
    if dataset.truncated:
        _log.warning(
            f"{examples.path}: {dataset.truncated:,} of {len(dataset):,} texts were truncated "
            f"to {max_length} tokens"
        )
    return dataset


def _encode_labelled(examples: Examples, tokenizer: Any, max_length: int) -> Dataset:
    if max_length <= tokenizer.num_special_tokens_to_add(len(examples.texts) == 2) + 1:
        raise ValueError(f"--max-length {max_length} leaves no room for the text")
    inputs: dict[str, list[np.ndarray]] = {}
    truncated = 0
    for start in range(0, len(examples.texts[0]), _ROWS_AT_ONCE):
        texts = [column[start : start + _ROWS_AT_ONCE] for column in examples.texts]
        encoded = dict(tokenizer(*texts, return_attention_mask=False, verbose=False))
        for i, tokens in enumerate(encoded["input_ids"]):
            if len(tokens) > max_length:
                truncated += 1
                row = [column[i : i + 1] for column in texts]
                cut = tokenizer(*row, truncation=True, max_length=max_length)
                for name in encoded:
                    encoded[name][i] = cut[name][0]
            elif not tokens:
                tokens.append(tokenizer.pad_token_id)
        for name, rows in encoded.items():
            inputs.setdefault(name, []).extend(np.array(row, dtype=np.int32) for row in rows)
    return Dataset(inputs, examples.targets.tolist(), tokenizer.pad_token_id, truncated)


def prompt_tokens(tokenizer: Any, prompt: str) -> list[int]:
    """The tokens that open a text, the same in training and in generation."""
    return _start_tokens(tokenizer) + _plain_tokens(tokenizer, prompt)


def _plain_tokens(tokenizer: Any, text: str) -> list[int]:
    return tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


def _start_tokens(tokenizer: Any) -> list[int]:
    first = tokenizer("a")["input_ids"][:1]
    return first if first == [tokenizer.bos_token_id] else []


def _end_tokens(tokenizer: Any) -> list[int]:
    return [] if tokenizer.eos_token_id is None else [tokenizer.eos_token_id]


def _encode_documents(examples: Examples, tokenizer: Any, max_length: int) -> Dataset:
    """Join the documents and cut the stream into rows, so that every token is learned once."""
    start, end = _start_tokens(tokenizer), _end_tokens(tokenizer)
    parts = []
    for document in examples.texts[0]:
        pieces = (_plain_tokens(tokenizer, piece) for piece in _pieces(document))
        parts += [np.array(tokens, dtype=np.int32) for tokens in (start, *pieces, end)]
    stream = np.concatenate(parts)
    if len(stream) < 2:
        raise ValueError(f"{examples.path} has too little text to learn from")
    rows = [stream[i : i + max_length + 1] for i in range(0, len(stream) - 1, max_length)]
    inputs = {"input_ids": [row[:-1] for row in rows]}
    return Dataset(inputs, [row[1:] for row in rows], tokenizer.pad_token_id)


def _pieces(text: str) -> Iterator[str]:
    """Cut a long text between words: a tokenizer needs far more memory than its input."""
    start = 0
    while start < len(text):
        stop = start + 2 * _CHARACTERS_AT_ONCE
        if gap := _BEFORE_SPACE.search(text, start + _CHARACTERS_AT_ONCE, stop):
            stop = gap.start()
        yield text[start:stop]
        start = stop


def _encode_completions(examples: Examples, tokenizer: Any, max_length: int) -> Dataset:
    """Learn the completions alone. A long pair loses its prompt's start before its answer."""
    inputs, targets, truncated = [], [], 0
    for prompt_text, completion_text in zip(*examples.texts, strict=True):
        prompt = prompt_tokens(tokenizer, prompt_text)
        completion = _plain_tokens(tokenizer, completion_text) + _end_tokens(tokenizer)
        if len(prompt) + len(completion) > max_length + 1:
            truncated += 1
            prompt = prompt[-max(max_length + 1 - len(completion), (max_length + 1) // 2) :]
            completion = completion[: max_length + 1 - len(prompt)]
        inputs.append(np.array((prompt + completion)[:-1], dtype=np.int32))
        targets.append(np.array([IGNORED] * (len(prompt) - 1) + completion, dtype=np.int32))
    return Dataset({"input_ids": inputs}, targets, tokenizer.pad_token_id, truncated)


def hold_out(dataset: Dataset, path: str, at_most: int = 5000) -> tuple[Dataset, Dataset]:
    """Split off a tenth, the same one for every seed and method."""
    if len(dataset) < 10:
        raise ValueError(f"{path} gives {len(dataset)} examples, too few to hold out a tenth")
    order = np.random.default_rng(0).permutation(len(dataset))
    count = min(len(dataset) // 10, at_most)
    return dataset.subset(np.sort(order[count:])), dataset.subset(np.sort(order[:count]))


def shuffled_batches(dataset: Dataset, batch_size: int, seed: int, epoch: int) -> list[np.ndarray]:
    """Shuffle, sort by length within pools of a few batches, and shuffle the batches."""
    random = np.random.default_rng([seed, epoch])
    order, lengths = random.permutation(len(dataset)), dataset.lengths
    batches = []
    for pool in _cut(order, batch_size * _BATCHES_PER_POOL):
        batches += _cut(pool[np.argsort(lengths[pool], kind="stable")], batch_size)
    return [batches[i] for i in random.permutation(len(batches))]


def sorted_batches(dataset: Dataset, batch_size: int) -> list[np.ndarray]:
    return _cut(np.argsort(dataset.lengths, kind="stable"), batch_size)


def _cut(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]
