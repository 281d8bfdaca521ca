"""What the engine and the commands ask of a task, with the answers that most tasks share."""

import contextlib
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch

from groupshuffle._readers.examples import ChatColumns, Examples
from groupshuffle._readers.names import LABEL_TIERS
from groupshuffle._readers.roles.columns import find_column, has_columns
from groupshuffle._readers.table import Source, Table
from groupshuffle.finetuning import _models as models
from groupshuffle.finetuning._engine.batches import Dataset, Passes, Step
from groupshuffle.finetuning._recipe import ALL_LINEAR, Recipe
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._settings import Settings, reader_of
from groupshuffle.finetuning._tasks.trained_heads import inherit_head
from groupshuffle.peft._injection.targets import DEFAULT_TARGETS
from groupshuffle.peft._libraries import private
from groupshuffle.peft._speed.speed_ups import SpeedUps

FEWEST_TO_HOLD_OUT = 10
FEWEST_STEPS_AN_EPOCH = 24

CHAT_COLUMNS = ("prompt_column", "answer_column", "messages_column", "system_column")

# Settings that only some tasks follow, and what they are for.
_OPTIONAL = {
    "margin": "rows with one class each",
    "masking": "texts with labels, not for a language model or another task",
    "pooling": "texts with labels",
    "forgetting_text": "language models",
    "label_separator": "texts with several labels",
    **dict.fromkeys(CHAT_COLUMNS, "a model that learns to answer"),
}


@dataclass(frozen=True)
class Answers:
    """The columns that `predict` adds, and what the model put out, for `evaluate` to reuse."""

    columns: dict[str, list[Any]] = field(default_factory=dict)
    outputs: Any = None


class Task(ABC):
    """One kind of learning, for the model and the outputs that `config` names.

    Examples are what a task reads. They have a `path` for messages, a length, and a `digest()` by
    which a checkpoint knows them. A task knows nothing of checkpoints or of the run's folder.
    """

    purpose: ClassVar[str]  # completes "cannot learn to"
    auto_model: ClassVar[Any]
    peft_type: ClassVar[str | None]
    default_length: ClassVar[int] = 256
    most_held_out: ClassVar[int] = 5000
    tokens_at_once: ClassVar[int | None] = None  # about the most in one training pass on a CPU

    def __init__(self, config: TaskConfig) -> None:
        self.config = config
        self.has_trained_head = False

    # The data

    @classmethod
    def accepts(cls, model_config: Any) -> bool:
        return private.has_class_for(cls.auto_model, model_config)

    @classmethod
    @abstractmethod
    def read(cls, source: Source, settings: Settings, like: TaskConfig | None = None) -> Any:
        """Training examples, or with `like` those to score such a model on."""

    @classmethod
    @abstractmethod
    def configure(cls, kind: str, model: str, examples: Any) -> TaskConfig:
        """What the training examples say about the model's inputs and outputs."""

    @abstractmethod
    def encode(self, examples: Any, max_length: int) -> Any:
        """A `Dataset` of the examples."""

    # The model

    @cached_property
    def model_config(self) -> Any:
        return models.load_config(self.config.model, self.config.revision)

    @cached_property
    def processor(self) -> Any:
        if self.config.tokenizer:  # Whoever loads that adapter fits it to the resized model.
            return models.load_tokenizer(self.config.tokenizer)
        tokenizer = models.load_tokenizer(self.config.model, self.config.revision)
        return models.fit_padding(tokenizer, self.model_config)

    @cached_property
    def longest_input(self) -> int:
        return models.longest_input(self.model_config, self.processor)

    @property
    def has_usual_targets(self) -> bool:
        return self.model_config.model_type in DEFAULT_TARGETS

    def load_model(
        self, dtype: str = "float32", four_bit_on: torch.device | None = None
    ) -> tuple[Any, list[str]]:
        """The model, and the names of the modules that its checkpoint left random."""
        config, processor = self.config, self.processor
        given = config.model, config.labels, processor, dtype, four_bit_on, config.revision
        model, fresh = models.load_base(self.auto_model, *given)
        if hasattr(processor, "pad_token_id") and not config.tokenizer:
            models.refuse_tokens_without_rows(model, processor, config.model)
        return model, fresh

    def inherit(self, model: Any) -> None:
        """Begin a new run with what the checkpoint's head knows, or say that it is lost."""
        self.has_trained_head = inherit_head(model, self.config)

    def adapter_options(self, model: Any, fresh_modules: list[str]) -> dict[str, Any]:
        """The arguments that any kind of peft configuration needs for this model."""
        # peft trains and saves the head. A random pooler needs the same, or it would be lost.
        heads = ("classifier", "score", "pre_classifier")
        extra = [name for name in fresh_modules if name.partition(".")[0] not in heads]
        return {"task_type": self.peft_type, "modules_to_save": extra or None}

    # The recipe

    @property
    def optional_settings(self) -> tuple[str, ...]:
        return ()

    def check(self, settings: Settings) -> None:
        """Refuse a setting that would have no effect."""
        for name, use in _OPTIONAL.items():
            if getattr(settings, name) and name not in self.optional_settings:
                raise ValueError(f"--{name.replace('_', '-')} is for {use}; leave it out")

    def before_encoding(self, recipe: Recipe) -> Recipe:
        """Settle what does not depend on the amount of data."""
        if recipe.max_length is not None and recipe.max_length > self.longest_input:
            raise ValueError(
                f"--max-length {recipe.max_length} is more than the model's "
                f"{self.longest_input} positions"
            )
        length = min(self.default_length, self.longest_input)
        recipe = recipe.otherwise("the task's, or the model's if less", max_length=length)
        recipe = recipe.otherwise("attention alone is slow to learn", target_modules=ALL_LINEAR)
        return recipe.otherwise("the task has no head", fit_head=False)

    def held_out(self, recipe: Recipe, examples: Any, dataset: Dataset) -> Recipe:
        """Settle how many examples a run without an evaluation file sets aside."""
        count = dataset.example_count
        if count < FEWEST_TO_HOLD_OUT:
            raise ValueError(
                f"{examples.path} gives {count} examples, too few to hold out a tenth; give --eval"
            )
        held = min(count // 10, self.most_held_out)
        return recipe.otherwise(f"a tenth, and at most {self.most_held_out:,}", held_out=held)

    def schedule(self, recipe: Recipe, dataset: Any) -> Recipe:
        """Settle the batch size, the epochs and dropout, for these training rows."""
        return recipe.otherwise("the task's", batch_size=8, epochs=3, dropout=True)

    def start(
        self, model: Any, dataset: Any, recipe: Recipe, passes: Passes
    ) -> tuple[Recipe, Scores]:
        """Prepare the adapted model, and settle the rest. Any scores are cross-validated."""
        return recipe, {}

    def restart(self, model: Any, recipe: Recipe) -> None:  # noqa: B027
        """Do to the model what `start` did, but for the values of what trains."""

    def for_training(self, dataset: Any, recipe: Recipe) -> Any:
        """The rows with whatever only training sees."""
        return dataset

    # Training

    def probe(self, speed_ups: SpeedUps) -> None:  # noqa: B027
        """Find out which of the task's own shortcuts fit the model."""

    @abstractmethod
    def loss(
        self, model: Any, dataset: Any, rows: np.ndarray, step: Step
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """What to descend and what to report, both summed over the targets of `rows`."""

    @abstractmethod
    def evaluate(self, model: Any, dataset: Any, passes: Passes, outputs: Any = None) -> Scores:
        """The mean `loss` and the task's scores. `outputs` are these rows' from `Answers`."""

    def deciding_metric(self, dataset: Any) -> str:
        return "loss"

    def has_learnt(self, model: Any, dataset: Any, losses: list[float], passes: Passes) -> bool:
        """False if the model fits its training rows no better than one answer to everything."""
        return True

    # Using the result

    @abstractmethod
    def read_inputs(self, source: Source, settings: Settings) -> tuple[Table, Any]:
        """The user's table, and examples without targets for its rows."""

    def has_labels(self, table: Table) -> bool:
        """Whether the input plainly has what the model was trained to say."""
        if not table.has_header:
            return len(table.columns) > self.config.text_count and not self.config.text_columns
        label, labels = self.config.label_column, self.config.labels
        names = [label] if label else LABEL_TIERS[0] | LABEL_TIERS[1]
        by_class = labels is not None and labels.multiple and has_columns(table, labels.classes)
        return by_class or any(has_columns(table, [name]) for name in names)

    def read_labelled(self, source: Source, settings: Settings, inputs: Any) -> Any:
        """Examples to score on, from the source that `read_inputs` made `inputs` of."""
        return self.read(source, settings, self.config)

    @abstractmethod
    def predict(self, model: Any, inputs: Any, passes: Passes, new_tokens: int | None) -> Answers:
        """An answer for each row of the table."""

    def lost_in(self, dtype: torch.dtype) -> str | None:
        """What a merged model of this precision could not say, in words that follow its name."""
        return None

    def write_rows(self, model: Any, passes: Passes) -> Dataset | None:
        """Rows of the model's own making, to stand in for its data. None if it can make none."""
        return None

    def finish_merged(self, model: Any, folder: Path) -> TaskConfig:
        """Ready a merged or exported model for other libraries, and write what they need."""
        self.processor.save_pretrained(folder)
        return self.config


def digest_of(content: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for item in content:
        digest.update(json.dumps(item).encode())
    return digest.hexdigest()[:16]


def column_for(table: Table, given: Sequence[str], usual: Sequence[str], flag: str) -> int:
    """The one column that `flag` names, or else the first of the `usual` names that is there."""
    if len(given) > 1:
        raise ValueError(f"{flag} takes one column for this task")
    for name in given or [name for name in usual if has_columns(table, [name])]:
        return find_column(table, name)
    raise ValueError(
        f"{table.path} has no column {usual[0]!r} among {table.show()}; name it with {flag}"
    )


def checked(outputs: torch.Tensor) -> torch.Tensor:
    if not outputs.isfinite().all():
        raise ValueError("the model's output is not finite; its weights may be damaged")
    return outputs


def rounded(values: torch.Tensor) -> list[float]:
    return [float(f"{value:.7g}") for value in values.tolist()]


def configure_texts(kind: str, model: str, examples: Examples) -> TaskConfig:
    columns = len(examples.texts), examples.column_names
    chat = examples.chats is not None
    return TaskConfig(kind, model, examples.labels, 0, *columns, chat, False, examples.label_name)


def read_texts(
    source: Source, settings: Settings, kind: str | None, like: TaskConfig | None
) -> Examples:
    if like is None:
        return reader_of(settings, kind).read(source)
    columns = [[""]] * max(like.text_count, 1)  # The reader looks only at their number.
    known = like.labels, like.text_columns, like.label_column
    training = Examples("the training data", columns, np.empty(0), *known)
    if like.labels is None and not (settings.text_column or settings.messages_column):
        stored = ChatColumns.stored_as(like.text_columns)
        as_in_training: dict[str, Any] = {"text_column": like.text_columns}
        if like.chat:
            as_in_training = {
                "prompt_column": settings.prompt_column or stored.prompt,
                "answer_column": settings.answer_column or like.answer_columns,
                "system_column": settings.system_column or stored.system,
            }
        if like.answer_columns or like.text_count == 2:
            with contextlib.suppress(ValueError):  # This file may name its columns otherwise.
                return reader_of(settings.changed(**as_in_training), kind).read(source, training)
    return reader_of(settings, kind).read(source, training)
