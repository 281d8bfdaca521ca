"""What the tasks with a head share: it is fitted first, and its logits are scored."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from groupshuffle._readers.labels import Labels
from groupshuffle.finetuning._engine.batches import (
    Dataset,
    Passes,
    Step,
    mixed_precision,
    sample,
    sorted_batches,
)
from groupshuffle.finetuning._engine.progress import Progress
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._tasks.base import (
    FEWEST_STEPS_AN_EPOCH,
    Answers,
    Task,
    checked,
    rounded,
)
from groupshuffle.finetuning._tasks.scores import (
    constant_loss,
    fits_like_a_constant,
    label_scores,
    margin_loss,
    summed_loss,
)
from groupshuffle.peft._heads.fitting import last_layer, plan_head, restart_head, start_adapter

_log = logging.getLogger(__name__)

# Below either of these, every row trains: a tenth would be missed, and could not rank two models.
ROWS_TO_HOLD_OUT = 2000
ROWS_PER_CLASS_TO_HOLD_OUT = 50
ROWS_TO_RANK_EPOCHS = 250

WANTED_STEPS = 240
WANTED_STEPS_FOR_PAIRS = 600  # An encoder must first learn to compare two texts at all.
FEWEST_EPOCHS, MOST_EPOCHS = 2, 6
MOST_ROWS_TO_FIT = 10_000  # beyond this, training gains more from the time than the head would
# If one class has more of the rows than this, accuracy favours always answering with it.
DOMINANT_SHARE = 0.6
# The few rows that a skilled head gets wrong would make the whole gradient, but for a margin. With
# no skill, a margin only makes the model sure of the commonest class.
MARGIN_PER_SKILL = 4.0


class Classifier(Task):
    """Its datasets have `targets`, a `margin`, an `input_batch` and a `target_batch`."""

    @property
    def labels(self) -> Labels:
        assert self.config.labels is not None
        return self.config.labels

    def before_encoding(self, recipe: Recipe) -> Recipe:
        reason = "a random head would pull the model apart"
        return super().before_encoding(recipe.otherwise(reason, fit_head=True))

    def held_out(self, recipe: Recipe, examples: Any, dataset: Dataset) -> Recipe:
        if not recipe.fit_head:
            return super().held_out(recipe, examples, dataset)
        rows = dataset.example_count
        if rows < max(ROWS_TO_HOLD_OUT, ROWS_PER_CLASS_TO_HOLD_OUT * len(self.labels.classes)):
            return recipe.otherwise("so few rows would be missed", held_out=0)
        held = min(rows // 10, max(rows // 20, ROWS_TO_RANK_EPOCHS), self.most_held_out)
        return recipe.otherwise("enough to rank a few epochs", held_out=held)

    def schedule(self, recipe: Recipe, dataset: Any) -> Recipe:
        rows = len(dataset)
        wanted = WANTED_STEPS_FOR_PAIRS if self.config.text_count == 2 else WANTED_STEPS
        recipe = recipe.otherwise(
            "a step is mostly noise if its batch holds few of the classes",
            batch_size=_batch_size(rows, len(self.labels.classes), wanted),
        )
        epochs = round(wanted / math.ceil(rows / recipe.batch_size))
        epochs = min(max(epochs, FEWEST_EPOCHS), MOST_EPOCHS)
        recipe = recipe.otherwise(f"near {wanted} steps", epochs=epochs)
        if self.needs_noise(recipe):
            return recipe.otherwise("the rows would be learned by heart", dropout=True)
        reason = "a fitted head expects the features as they are, and a random one must find them"
        return recipe.otherwise(reason, dropout=False)

    def needs_noise(self, recipe: Recipe) -> bool:
        return False

    def start(
        self, model: Any, dataset: Any, recipe: Recipe, passes: Passes
    ) -> tuple[Recipe, Scores]:
        if not recipe.fit_head:
            return recipe, {}
        if (last := last_layer(model.get_base_model())) is None:
            _log.warning("this model's head is of an unknown kind, and starts as it is")
            return recipe, {}
        with mixed_precision(model, passes.device):
            batches = labelled_batches(sample(dataset, MOST_ROWS_TO_FIT), passes)
            trained = self.has_trained_head
            start = plan_head(model.get_base_model(), batches, recipe.pooling, trained)
        if trained and not torch.equal(last.weight.cpu().double(), start.probe.weight):
            _log.warning(
                "the trained head is replaced by one that is fitted to these rows; "
                "--no-fit-head keeps it"
            )
        start_adapter(model, start)
        if start.pooling == "mean":
            _log.info("the head reads the mean of the tokens")
        recipe = recipe.otherwise("chosen with the fitted head", pooling=start.pooling)
        targets = start.targets[start.probe.rows]
        scores = self.cross_validated(start.probe.outputs, targets) if len(targets) else {}
        return self.after_head(recipe, dataset, scores.get("loss")), scores

    def after_head(self, recipe: Recipe, dataset: Any, loss: float | None) -> Recipe:
        """Settle what follows the fitted head's cross-validated loss, if it has one."""
        return recipe

    def cross_validated(self, logits: torch.Tensor, targets: torch.Tensor) -> Scores:
        return label_scores(logits, targets.squeeze(-1).numpy(), self.labels)

    def restart(self, model: Any, recipe: Recipe) -> None:
        if recipe.fit_head and last_layer(model.get_base_model()) is not None:
            restart_head(model, recipe.pooling or "own")

    def logits(self, model: Any, dataset: Any, rows: np.ndarray, passes: Passes) -> torch.Tensor:
        with mixed_precision(model, passes.device):
            return model(**dataset.input_batch(rows, passes.device)).logits.float()

    def loss(
        self, model: Any, dataset: Any, rows: np.ndarray, step: Step
    ) -> tuple[torch.Tensor, torch.Tensor]:
        logits = self.logits(model, dataset, rows, step.passes)
        targets = dataset.target_batch(rows, logits.device)
        loss = summed_loss(logits, targets)
        return margin_loss(logits, targets, dataset.margin) if dataset.margin else loss, loss

    def all_logits(self, model: Any, dataset: Any, passes: Passes) -> torch.Tensor:
        width = len(self.labels.classes) or 1
        return passes.gather(
            model, dataset, lambda rows: self.logits(model, dataset, rows, passes), width
        )

    def evaluate(self, model: Any, dataset: Any, passes: Passes, outputs: Any = None) -> Scores:
        logits = self.all_logits(model, dataset, passes) if outputs is None else outputs
        return label_scores(logits, dataset.targets, self.labels)

    def deciding_metric(self, dataset: Any) -> str:
        if not self.labels.classes:
            return "loss"
        if self.labels.multiple:
            return "f1_micro"
        share = np.bincount(dataset.targets).max() / len(dataset)
        return "matthews" if share > DOMINANT_SHARE else "accuracy"

    def flat_targets(self, dataset: Any) -> np.ndarray:
        return dataset.targets

    def has_learnt(self, model: Any, dataset: Any, losses: list[float], passes: Passes) -> bool:
        if not fits_like_a_constant(losses, self.flat_targets(dataset)):
            return True
        # Masking and dropout raise the training loss, so the model gets a hearing without them.
        rows = sample(dataset, ROWS_TO_HOLD_OUT)
        scores = self.evaluate(model, rows, passes)
        fits = scores["loss"] < 0.99 * constant_loss(self.flat_targets(rows))
        return fits or scores.get("matthews", 0) > 0.5

    def predict(self, model: Any, inputs: Any, passes: Passes, new_tokens: int | None) -> Answers:
        """A class name and its probability, or a number on the user's scale.

        For several labels, each row has a list of names and one of probabilities, likeliest first.
        """
        outputs = self.all_logits(model, self.encode(inputs, self.config.max_length), passes)
        logits, labels = checked(outputs).double(), self.labels
        if not labels.classes:
            numbers = logits[:, 0] * labels.std + labels.mean
            return Answers({"prediction": rounded(numbers)}, outputs)
        if labels.multiple:
            likely = [row.topk(int((row > 0).sum())) for row in logits]
            lists = [[labels.classes[i] for i in indices.tolist()] for _, indices in likely]
            chances = [rounded(values.sigmoid()) for values, _ in likely]
            return Answers({"prediction": lists, "probability": chances}, outputs)
        probabilities, indices = logits.softmax(-1).max(-1)
        names = [labels.classes[i] for i in indices.tolist()]
        return Answers({"prediction": names, "probability": rounded(probabilities)}, outputs)


def skill(loss: float, targets: np.ndarray) -> float:
    """The share of a constant answer's loss that a head with this loss removes."""
    constant = constant_loss(targets)
    return 1 - loss / constant if loss < constant else 0.0


def with_margin(recipe: Recipe, loss: float, targets: np.ndarray) -> Recipe:
    return recipe.otherwise("by the head's skill", margin=MARGIN_PER_SKILL * skill(loss, targets))


def labelled_batches(dataset: Any, passes: Passes) -> Iterator[dict[str, torch.Tensor]]:
    _log.info(f"fitting the head on {len(dataset):,} rows")
    with Progress("fitting the head", len(dataset), "row", passes.process.is_first) as progress:
        for rows in sorted_batches(dataset, passes.rows_at_once):
            labels = dataset.target_batch(rows, passes.device)
            yield dataset.input_batch(rows, passes.device) | {"labels": labels}
            progress.advance(len(rows))


def _batch_size(rows: int, classes: int, steps: int) -> int:
    wanted = min(classes, rows // FEWEST_STEPS_AN_EPOCH)
    if wanted >= 64:
        return 64
    return 32 if wanted >= 32 or FEWEST_EPOCHS * rows >= 32 * steps else 16
