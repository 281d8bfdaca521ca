"""A task's defaults applied to its data, whichever adapter and optimiser then train."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from groupshuffle import optim
from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning._engine.batches import Dataset, Passes, hold_out
from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.finetuning._engine.loop import Schedule, Training
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.outcome import Scores, merit_by
from groupshuffle.finetuning._tasks.base import Task
from groupshuffle.optim._base import search_of
from groupshuffle.optim._finetuning import found_lr, is_encoder
from groupshuffle.peft._heads.layers import rows_per_class
from groupshuffle.peft._speed import processor
from groupshuffle.peft._speed.speed_ups import SpeedUps

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Setup:
    """Use it in this order: `of`, `load_base`, and within `sped_up`, `started` and `train`."""

    task: Task
    recipe: Recipe
    train_set: Dataset
    eval_set: Dataset | None
    truncated: int
    passes: Passes
    cross_validation: Scores | None = None

    @classmethod
    def of(
        cls,
        task: Task,
        recipe: Recipe,
        training: Any,
        evaluation: Any,
        process: Process,
        micro_batch_size: int | None = None,
    ) -> Self:
        recipe = task.before_encoding(recipe).otherwise("the usual", dtype="float32", keep="best")
        train_set, eval_set = task.encode(training, recipe.max_length), None
        truncated, count = train_set.truncated, train_set.example_count
        if evaluation is not None:
            eval_set = task.encode(evaluation, recipe.max_length)
            truncated += eval_set.truncated
            recipe = recipe.otherwise("there is evaluation data", held_out=0)
        elif held := (recipe := task.held_out(recipe, training, train_set)).held_out:
            train_set, eval_set = hold_out(train_set, held)
            _log.info(f"no --eval file: {held:,} of {count:,} examples are held out")
        else:
            _log.info(f"no --eval file, and too few rows to hold any out: all {count:,} train")
        for rows in filter(None, (train_set, eval_set)):
            if not any(rows.count_targets([row]) for row in range(len(rows))):
                raise ValueError(
                    f"the tokenizer of {task.config.model} finds no token to learn in these rows; "
                    "check that it is the model's own"
                )
        recipe = task.schedule(recipe, train_set)
        recipe = _with_precision(recipe, process.device)
        rows = min(micro_batch_size or recipe.batch_size, recipe.batch_size)
        splits = recipe.speed_ups and not micro_batch_size
        passes = Passes(process, rows, task.tokens_at_once if splits else None)
        return cls(task, recipe, train_set, eval_set, truncated, passes)

    @property
    def schedule(self) -> Schedule:
        r = self.recipe
        return Schedule(r.epochs, r.batch_size, r.seed, r.max_grad_norm, r.dropout)

    @property
    def metric(self) -> str:
        return self.task.deciding_metric(self.train_set)

    def load_base(self, device: torch.device) -> tuple[Any, dict[str, Any]]:
        """The model with the seed's head, and the arguments for any peft configuration on it."""
        recipe = self.recipe
        torch.manual_seed(recipe.seed)
        base, fresh = self.task.load_model(recipe.dtype, device if recipe.load_in_4bit else None)
        targets = models.checked_targets(base, recipe.target_modules)
        return base, {"target_modules": targets} | self.task.adapter_options(base, fresh)

    @contextlib.contextmanager
    def sped_up(self, model: Any) -> Iterator[Self]:
        """Yield the setup to use while the adapted model has its speed-ups."""
        recipe, on_cpu = self.recipe, self.passes.device.type == "cpu"
        if on_cpu and recipe.precision == "bfloat16" and processor.emulates_bfloat16():
            _log.warning(f"{processor.EMULATED}; a new run is faster with --dtype float32")
        # A copy of each weight for its products would undo the sharding.
        sharded = any(hasattr(parameter, "device_mesh") for parameter in model.parameters())
        if sharded or not (on_cpu and recipe.speed_ups):
            yield self
            return
        changed = "" if recipe.precision == recipe.dtype else "; --dtype float32 turns that off"
        _log.info(f"frozen layers multiply in {recipe.precision} while training{changed}")
        speed_ups = SpeedUps(model)
        with speed_ups.applied(recipe.precision):
            self.task.probe(speed_ups)  # now, as the weights of a checkpoint could sway it
            yield replace(self, passes=replace(self.passes, speed_ups=speed_ups))

    def started(self, model: Any, cross_validation: Scores | None = None) -> Self:
        """Give the model its start. A resumed run passes the scores that its start had."""
        recipe = self.recipe
        if cross_validation is None:
            recipe, cross_validation = self.task.start(model, self.train_set, recipe, self.passes)
        else:
            self.task.restart(model, recipe)
        recipe = recipe.otherwise("not needed here", masking=0.0, margin=0.0, hints=False)
        return replace(self, recipe=recipe, cross_validation=cross_validation)

    def optimizer(self, model: Any) -> torch.optim.Optimizer:
        recipe, lr, rows = self.recipe, self.recipe.lr, len(self.train_set)
        if lr is None and is_encoder(model):  # Given, so that dropout is as the recipe says.
            lr = optim.default_lr(model, rows_per_class=rows_per_class(model, rows))
        steps = math.ceil(rows / recipe.batch_size)
        return optim.for_finetuning(
            model, lr, euclidean_lr=recipe.euclidean_lr, steps_per_epoch=steps
        )

    def score(self, model: Any, dataset: Dataset | None) -> Scores:
        with self.passes.as_saved():
            return self.task.evaluate(model, dataset, self.passes) if dataset else {}

    def train(
        self, model: Any, optimizers: Sequence[torch.optim.Optimizer], checkpoint: Checkpoint
    ) -> Training:
        """Train or resume, and leave the weights of the run's `saved_epoch` in the model."""
        merit = merit_by(self.metric) if self.eval_set and self.recipe.keep == "best" else None
        rows = self.task.for_training(self.train_set, self.recipe)
        given = self.task.loss, rows, self.schedule, self.passes, checkpoint, merit
        run = Training(model, optimizers, *given)
        searches = any(map(search_of, optimizers[0].param_groups))
        _log.info(
            f"training {models.count_trainable(model):,} parameters in "
            f"{len(model.targeted_module_names)} adapted layers on {self.passes.device.type}: "
            f"{run.steps:,} steps of {self.recipe.batch_size} rows, "
            f"{'searching from' if searches else 'at'} a rate of "
            f"{found_lr(optimizers[0]):.3g}"
        )
        if self.eval_set:
            run.evaluate_start(lambda: self.score(model, self.eval_set))
        run.run(lambda: self.score(model, self.eval_set))
        if merit:
            run.restore_best()
        return run


def _with_precision(recipe: Recipe, device: torch.device) -> Recipe:
    on_cpu = device.type == "cpu"
    recipe = recipe.otherwise("they are for the CPU", speed_ups=on_cpu)
    if on_cpu and not recipe.load_in_4bit:
        fastest = processor.default_precision()
        recipe = recipe.otherwise("the fastest on this processor", precision=fastest)
    return recipe.otherwise("that of the weights", precision=recipe.dtype)
