"""Tokenise examples once, and deal them into batches that need little padding."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from groupshuffle._readers.examples import Examples
from groupshuffle._training import tokenising
from groupshuffle._training.chats import tokenise_chats
from groupshuffle._training.masking import Masking
from groupshuffle._training.rows import IGNORED, Indices, Rows

FEWEST_TO_HOLD_OUT, MOST_HELD_OUT = 10, 5000

_BATCHES_PER_POOL = 32


@dataclass(frozen=True, eq=False)
class Dataset:
    """Token rows per model input, with the targets of `Examples` or with rows of next tokens.

    `origins` numbers the example that each row came from, where one can give several rows.
    `hints` are class probabilities for each row, which training learns before the targets.
    `margin` is the lead in logits that training wants the right class to have.
    """

    inputs: dict[str, Rows]
    targets: Any
    pad_token: int
    truncated: int = 0
    origins: np.ndarray | None = None
    hints: torch.Tensor | None = None
    masking: Masking | None = None
    margin: float = 0.0

    def __len__(self) -> int:
        return len(self.inputs["input_ids"])

    @property
    def lengths(self) -> np.ndarray:
        return self.inputs["input_ids"].lengths

    @property
    def is_causal(self) -> bool:
        return isinstance(self.targets, Rows)

    def subset(self, rows: Indices) -> Self:
        inputs = {name: column.select(rows) for name, column in self.inputs.items()}
        targets = self.targets.select(rows) if self.is_causal else self.targets[rows]
        return replace(self, inputs=inputs, targets=targets, origins=None, hints=None)

    def in_epoch(self, seed: int, epoch: int) -> Self:
        """The rows as training sees them."""
        if self.masking is None:
            return self
        tokens = self.masking.hide(self.inputs["input_ids"], seed, epoch)
        return replace(self, inputs=self.inputs | {"input_ids": tokens})

    def count_targets(self, rows: Indices) -> int:
        if self.is_causal:
            return sum(int(np.count_nonzero(self.targets[i] != IGNORED)) for i in rows)
        return len(rows)

    def input_batch(self, rows: np.ndarray, device: torch.device) -> dict[str, torch.Tensor]:
        batch = {
            name: column.select(rows).padded(self.pad_token if name == "input_ids" else 0)
            for name, column in self.inputs.items()
        }
        lengths = self.lengths[rows, None]
        batch["attention_mask"] = (np.arange(lengths.max()) < lengths).astype(np.int64)
        return {name: torch.from_numpy(values).to(device) for name, values in batch.items()}

    def target_batch(self, rows: np.ndarray, device: torch.device) -> torch.Tensor:
        """Integers for classes and tokens, and floats for numbers and for several labels."""
        targets = (
            self.targets.select(rows).padded(IGNORED) if self.is_causal else self.targets[rows]
        )
        dtype = torch.int64 if np.issubdtype(targets.dtype, np.integer) else torch.float32
        return torch.from_numpy(targets).to(dtype).to(device)


def encode(examples: Examples, tokenizer: Any, max_length: int) -> Dataset:
    """Tokenise a file's examples, and log how many do not fit in `max_length` tokens."""
    if examples.chats is not None:
        tokenise = tokenise_chats
    elif examples.labels is not None:
        tokenise = tokenising.tokenise_labelled
    elif len(examples.texts) == 2:
        tokenise = tokenising.tokenise_completions
    else:
        tokenise = tokenising.tokenise_documents
    inputs, targets, truncated, origins = tokenise(examples, tokenizer, max_length)
    return Dataset(inputs, targets, tokenizer.pad_token_id, truncated, origins)


def hold_out(dataset: Dataset, path: str, at_most: int = MOST_HELD_OUT) -> tuple[Dataset, Dataset]:
    """Split off a tenth, the same one for every seed and method. A chat's rows stay together."""
    origins = np.arange(len(dataset)) if dataset.origins is None else dataset.origins
    count = int(origins.max()) + 1
    if count < FEWEST_TO_HOLD_OUT:
        raise ValueError(f"{path} gives {count} examples, too few to hold out a tenth")
    held = np.isin(
        origins, np.random.default_rng(0).permutation(count)[: min(count // 10, at_most)]
    )
    return dataset.subset(np.flatnonzero(~held)), dataset.subset(np.flatnonzero(held))


def shuffled_batches(dataset: Dataset, batch_size: int, seed: int, epoch: int) -> list[np.ndarray]:
    """Shuffle, sort by length within pools of a few batches, and shuffle the batches."""
    random = np.random.default_rng([seed, epoch])
    order, lengths = random.permutation(len(dataset)), dataset.lengths
    batches = []
    for pool in cut(order, batch_size * _BATCHES_PER_POOL):
        batches += cut(pool[np.argsort(lengths[pool], kind="stable")], batch_size)
    return [batches[i] for i in random.permutation(len(batches))]


def sorted_batches(dataset: Dataset, batch_size: int) -> list[np.ndarray]:
    return cut(np.argsort(dataset.lengths, kind="stable"), batch_size)


def cut(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]
