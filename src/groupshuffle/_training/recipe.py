"""What `finetune` does where no flag says, decided by the kind and the amount of data."""

import argparse
import math
from dataclasses import dataclass, fields, replace
from typing import Self

from groupshuffle._readers.labels import Labels
from groupshuffle._training.encoding import MOST_HELD_OUT
from groupshuffle._training.loop import Schedule

# Below either of these, every row trains: a tenth would be missed, and could not rank two models.
ROWS_TO_HOLD_OUT = 2000
ROWS_PER_CLASS_TO_HOLD_OUT = 50
ROWS_TO_RANK_EPOCHS = 250

SMALL_FILE_ROWS = 4000
FEWEST_STEPS_AN_EPOCH = 24
WANTED_STEPS = 240
FEWEST_EPOCHS, MOST_EPOCHS = 2, 6
MASKED_SHARE = 0.15
# A head's skill is the share of a constant answer's loss that it removes in cross-validation.
# The few rows that a skilled head gets wrong would make the whole gradient, but for a margin. With
# no skill, a margin only makes the model sure of the commonest class, and masking hides the task.
MARGIN_PER_SKILL = 4.0
LEAST_SKILL_TO_MASK = 0.05


@dataclass(frozen=True)
class Settings:
    """All that decides the result, the data apart. None stands for a default."""

    model: str
    epochs: int | None
    batch_size: int | None
    seed: int
    max_grad_norm: float | None
    block_size: int | tuple[int, int]
    share: str | None
    side: str
    target_modules: list[str] | None
    lr: float | None
    euclidean_lr: float | None
    max_length: int | None
    dtype: str
    pooling: str | None
    fit_head: bool
    dropout: bool | None
    keep: str
    load_in_4bit: bool = False
    num_factors: int = 2
    masking: float | None = None
    margin: float | None = None
    defaults: int = 4  # their edition: a checkpoint goes on under the one that it began with

    @classmethod
    def from_flags(cls, flags: argparse.Namespace) -> Self:
        return cls(**{f.name: getattr(flags, f.name) for f in fields(cls) if f.name in flags})

    def schedule(self, labels: Labels | None, rows: int, texts: int) -> Schedule:
        """`texts` counts the texts of a row, and is 0 for chats."""
        if labels is None:
            # Each step turns as far on any batch, so a few chats need small ones to teach a style.
            usual = min(max(rows // FEWEST_STEPS_AN_EPOCH, 1), 8) if texts == 0 else 8
            batch_size, epochs = self.batch_size or usual, 3
        else:
            batch_size = self.batch_size or _batch_size(rows, len(labels.classes))
            epochs = round(WANTED_STEPS / math.ceil(rows / batch_size))
            epochs = min(max(epochs, FEWEST_EPOCHS), MOST_EPOCHS)
        epochs = self.epochs or epochs
        # A fitted head expects the features that it was fitted on, which dropout changes.
        starts_fitted = labels is not None and self.fit_head
        dropout = self.dropout
        if dropout is None:
            dropout = not starts_fitted or self.needs_noise(labels, epochs, texts)
        return Schedule(epochs, batch_size, self.seed, self.max_grad_norm, dropout)

    def needs_noise(self, labels: Labels | None, epochs: int, texts: int) -> bool:
        """Whether a classifier would learn its rows by heart, as its head already fits them.

        Hidden words would change how two texts relate, a score, or which labels apply.
        """
        one_class = labels is not None and bool(labels.classes) and not labels.multiple
        repeats = epochs > FEWEST_EPOCHS
        return self.defaults >= 3 and self.fit_head and one_class and texts == 1 and repeats

    def holds_out(self, labels: Labels | None, rows: int) -> bool:
        """Whether a run without an evaluation file sets some of its rows aside."""
        if labels is None or not self.fit_head:
            return True
        return rows >= max(ROWS_TO_HOLD_OUT, ROWS_PER_CLASS_TO_HOLD_OUT * len(labels.classes))

    def most_held_out(self, labels: Labels | None, rows: int) -> int:
        """A twentieth ranks a few epochs as well as a tenth, and the other rows teach."""
        if self.defaults < 4 or labels is None or not self.fit_head:
            return MOST_HELD_OUT
        return min(max(rows // 20, ROWS_TO_RANK_EPOCHS), MOST_HELD_OUT)

    def under(self, defaults: int | None, labels: Labels | None) -> Self:
        """The same flags under an earlier edition of the defaults, if one is given."""
        if defaults != 1:
            return replace(self, defaults=min(defaults or self.defaults, self.defaults))
        return replace(
            self,
            epochs=self.epochs or 3,
            batch_size=self.batch_size or (8 if labels is None else 32),
            fit_head=False,
            keep="last",
            defaults=1,
        )


def _batch_size(rows: int, classes: int) -> int:
    """A step turns as far on any batch, and is mostly noise if that holds few of the classes."""
    wanted = min(classes, rows // FEWEST_STEPS_AN_EPOCH)
    if wanted >= 64:
        return 64
    return 32 if wanted >= 32 or rows >= SMALL_FILE_ROWS else 16
