"""What the tasks that write text share: they learn the next token, and answer greedily."""

import logging
from abc import abstractmethod
from typing import Any

import numpy as np
import torch

from groupshuffle._readers.examples import Examples
from groupshuffle._readers.names import ANSWERS, LOOSE_ANSWERS
from groupshuffle._readers.roles.columns import has_columns, named
from groupshuffle._readers.table import Source, Table
from groupshuffle.finetuning._engine.batches import Dataset, Passes, Step
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._settings import Settings, reader_of
from groupshuffle.finetuning._tasks.base import (
    FEWEST_STEPS_AN_EPOCH,
    Task,
    configure_texts,
    read_texts,
)
from groupshuffle.peft._speed.speed_ups import SpeedUps

_log = logging.getLogger(__name__)

ANSWER_TOKENS = 512


class Writer(Task):
    @classmethod
    def read(cls, source: Source, settings: Settings, like: TaskConfig | None = None) -> Examples:
        return read_texts(source, settings, "causal", like)

    @classmethod
    def configure(cls, kind: str, model: str, examples: Examples) -> TaskConfig:
        return configure_texts(kind, model, examples)

    def probe(self, speed_ups: SpeedUps) -> None:
        _ = speed_ups.next_tokens

    @abstractmethod
    def _summed_loss(
        self, model: Any, dataset: Any, rows: np.ndarray, passes: Passes
    ) -> torch.Tensor:
        """The cross-entropy, summed over the target tokens of `rows`."""

    def loss(
        self, model: Any, dataset: Any, rows: np.ndarray, step: Step
    ) -> tuple[torch.Tensor, torch.Tensor]:
        loss = self._summed_loss(model, dataset, rows, step.passes)
        return loss, loss

    def read_inputs(self, source: Source, settings: Settings) -> tuple[Table, Examples]:
        config = self.config
        return reader_of(settings, None).read_inputs(source, config.text_columns, 0, config.chat)

    def has_labels(self, table: Table) -> bool:
        config = self.config
        usual = len(table.columns) > 1 and bool(named(table, {*ANSWERS, *LOOSE_ANSWERS}))
        return usual or has_columns(table, config.answer_columns or config.text_columns[1:])


def with_small_batches(recipe: Recipe, dataset: Dataset, noun: str) -> Recipe:
    return recipe.otherwise(
        f"each step turns as far on any batch, so a few {noun} need small ones",
        batch_size=min(max(len(dataset) // FEWEST_STEPS_AN_EPOCH, 1), 8),
    )


def warn_of_unfinished(unfinished: int, answers: int, new_tokens: int) -> None:
    if unfinished:
        _log.warning(
            f"{unfinished:,} of {answers:,} answers had not ended after {new_tokens} "
            "tokens, and are cut there; see --max-new-tokens"
        )
