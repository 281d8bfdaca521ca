"""All that a run decides from its settings and its data, whichever adapter and optimiser train."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from groupshuffle._readers.examples import Examples
from groupshuffle._training import models
from groupshuffle._training.checkpoint import Checkpoint
from groupshuffle._training.collapse import constant_loss
from groupshuffle._training.encoding import FEWEST_TO_HOLD_OUT, Dataset, encode, hold_out
from groupshuffle._training.evaluation import evaluate
from groupshuffle._training.hints import with_hints
from groupshuffle._training.loop import Schedule, Training
from groupshuffle._training.masking import Masking
from groupshuffle._training.outcome import deciding_metric, merit_by
from groupshuffle._training.processes import Process
from groupshuffle._training.recipe import (
    LEAST_SKILL_TO_MASK,
    MARGIN_PER_SKILL,
    MASKED_SHARE,
    Settings,
)
from groupshuffle._training.task import Task

_log = logging.getLogger(__name__)

# Rows are padded only to the longest of their batch, so room that no chat needs costs nothing.
DEFAULT_CHAT_LENGTH = 4096


@dataclass(frozen=True)
class Setup:
    """Use it in this order: `of`, `load_base`, `after_head` if a head was fitted, and `train`."""

    settings: Settings
    task: Task
    tokenizer: Any
    train_set: Dataset
    eval_set: Dataset | None
    truncated: int
    schedule: Schedule
    process: Process
    rows_at_once: int

    @classmethod
    def of(
        cls,
        settings: Settings,
        training: Examples,
        evaluation: Examples | None,
        process: Process,
        micro_batch_size: int | None = None,
    ) -> Self:
        name, chat = models.resolve_model(settings.model), training.chats is not None
        tokenizer = models.load_tokenizer(name)
        length = _max_length(settings.max_length, models.longest_input(name, tokenizer), chat)
        columns = len(training.texts), training.column_names
        task = Task(name, training.labels, length, *columns, chat, settings.load_in_4bit)
        train_set, eval_set = encode(training, tokenizer, length), None
        truncated = train_set.truncated
        if evaluation is not None:
            eval_set = encode(evaluation, tokenizer, length)
            truncated += eval_set.truncated
        else:
            train_set, eval_set = _split(train_set, training, settings)
        schedule = settings.schedule(task.labels, len(train_set), task.text_count)
        if settings.margin and task.kind != "classification":
            raise ValueError("--margin is for rows with one class each; leave it out")
        masking = _masking(settings, schedule, task, tokenizer)
        train_set = replace(train_set, masking=masking, margin=settings.margin or 0.0)
        rows = min(micro_batch_size or schedule.batch_size, schedule.batch_size)
        return cls(
            settings, task, tokenizer, train_set, eval_set, truncated, schedule, process, rows
        )

    @property
    def fits_head(self) -> bool:
        return self.task.labels is not None and self.settings.fit_head

    @property
    def metric(self) -> str:
        return deciding_metric(self.task.labels, self.train_set)

    @property
    def classes(self) -> int:
        return len(self.task.labels.classes) if self.task.labels else 0

    def load_base(self, device: torch.device) -> tuple[Any, dict[str, Any]]:
        """The model with the seed's head, and the arguments for any peft configuration on it."""
        torch.manual_seed(self.settings.seed)
        task, dtype = self.task, self.settings.dtype
        base, fresh_modules = models.load_base(
            task.model, task.labels, self.tokenizer, dtype, device if task.load_in_4bit else None
        )
        options = models.adapter_options(base, fresh_modules, causal=task.labels is None)
        if targets := self.settings.target_modules:
            options["target_modules"] = _checked_targets(base, targets)
        elif task.chat:  # Attention alone is slow to learn how to answer.
            options["target_modules"] = "all-linear"
        return base, options

    def after_head(self, loss: float) -> Self:
        """Settle hints, margin and masking by the cross-validated `loss` of the fitted head."""
        task, settings, rows = self.task, self.settings, self.train_set
        noisy = settings.needs_noise(task.labels, self.schedule.epochs, task.text_count)
        if task.kind == "classification" and task.text_count == 2:
            rows = with_hints(rows, self.classes, loss)
        elif noisy and settings.defaults >= 4:
            constant = constant_loss(rows.targets)
            skill = 1 - loss / constant if loss < constant else 0.0
            if settings.margin is None:
                rows = replace(rows, margin=MARGIN_PER_SKILL * skill)
            if settings.masking is None and skill < LEAST_SKILL_TO_MASK:
                rows = replace(rows, masking=None)
        return replace(self, train_set=rows)

    def score(self, model: Any, dataset: Dataset | None) -> dict[str, float]:
        if not dataset:
            return {}
        return evaluate(model, dataset, self.task.labels, self.rows_at_once, self.process)

    def train(
        self, model: Any, optimizers: Sequence[torch.optim.Optimizer], checkpoint: Checkpoint
    ) -> Training:
        """Train or resume, and leave the weights of the run's `saved_epoch` in the model."""
        merit = merit_by(self.metric) if self.eval_set and self.settings.keep == "best" else None
        given = model, optimizers, self.train_set, self.schedule, self.process, checkpoint
        run = Training(*given, merit, self.rows_at_once)
        _log.info(
            f"training {models.count_trainable(model):,} parameters in "
            f"{len(model.targeted_module_names)} adapted layers on {self.process.device.type}: "
            f"{run.steps:,} steps of {self.schedule.batch_size} rows, at a rate of "
            f"{optimizers[0].param_groups[0]['initial_lr']:g}"
        )
        if self.eval_set:
            run.evaluate_start(lambda: self.score(model, self.eval_set))
        run.run(lambda: self.score(model, self.eval_set))
        if merit:
            run.restore_best()
        return run


def _max_length(wanted: int | None, longest: int, chat: bool) -> int:
    if wanted is not None and wanted > longest:
        raise ValueError(f"--max-length {wanted} is more than the model's {longest} positions")
    return wanted or min(DEFAULT_CHAT_LENGTH if chat else models.DEFAULT_MAX_LENGTH, longest)


def _masking(settings: Settings, schedule: Schedule, task: Task, tokenizer: Any) -> Masking | None:
    share = settings.masking
    if share and task.labels is None:
        raise ValueError("--masking is for texts with labels, not for a language model")
    if share is None and tokenizer.mask_token_id is not None:
        share = MASKED_SHARE * settings.needs_noise(task.labels, schedule.epochs, task.text_count)
    return Masking.of(tokenizer, share) if share else None


def _split(whole: Dataset, source: Examples, settings: Settings) -> tuple[Dataset, Dataset | None]:
    few_chats = source.chats is not None and len(source) < FEWEST_TO_HOLD_OUT
    if few_chats or not settings.holds_out(source.labels, len(whole)):
        _log.info(f"no --eval file, and too few rows to hold any out: all {len(whole):,} train")
        return whole, None
    at_most = settings.most_held_out(source.labels, len(whole))
    train_set, eval_set = hold_out(whole, source.path, at_most)
    _log.info(f"no --eval file: {len(eval_set):,} of {len(whole):,} examples are held out")
    return train_set, eval_set


def _checked_targets(base: torch.nn.Module, targets: list[str]) -> list[str] | str:
    """peft would pass over a misspelt name as long as another one matches."""
    if targets == ["all-linear"]:
        return "all-linear"
    layers = {f".{name}": module for name, module in base.named_modules()}
    for target in targets:
        if not any(name.endswith(f".{target}") for name in layers):
            matrices = (
                n for n, m in layers.items() if getattr(m, "weight", torch.ones(0)).ndim > 1
            )
            known = ", ".join(sorted({name.rpartition(".")[2] for name in matrices}))
            raise ValueError(f"--target-modules: no layer's name ends in {target!r}; try {known}")
    return targets
