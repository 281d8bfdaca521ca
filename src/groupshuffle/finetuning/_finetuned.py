"""A finished run, ready to predict, to be scored and to be merged."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from groupshuffle._readers.table import Source, Table
from groupshuffle.finetuning._engine.batches import Passes
from groupshuffle.finetuning._engine.processes import Process, pick_device
from groupshuffle.finetuning._runs import folder as folders
from groupshuffle.finetuning._runs.calibration import read_rows
from groupshuffle.finetuning._runs.exporting import export_run
from groupshuffle.finetuning._runs.files import read_json
from groupshuffle.finetuning._runs.merging import merge_adapter
from groupshuffle.finetuning._runs.opening import StoredRun
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._runs.task_config import METRICS_FILE, METRICS_VERSION
from groupshuffle.finetuning._settings import Settings
from groupshuffle.peft._speed.processor import EMULATED, emulates_bfloat16
from groupshuffle.peft._speed.speed_ups import SpeedUps

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Labelled:
    """A user's table, the columns that `predict` adds to it, and its scores if it has labels."""

    table: Table
    answers: dict[str, list[Any]]
    scores: Scores


class FineTuned:
    """What `finetune` and `load` return. The model loads when it is first needed.

    Rows are a path or rows in memory, as for `finetune`. The inputs of `predict` may also be a list
    of texts, of pairs, of chats, of lists of words, or of pictures or their paths. `**reading`
    takes the settings that say how to read them, such as `text_column`.

    Attributes:
        folder: Where the run is stored.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        model: str | os.PathLike[str] | None = None,
        dtype: str | None = None,
        device: str | None = None,
    ) -> None:
        self.folder = Path(folder)
        self._settings = Settings(dtype=dtype, device=device)
        self._process = Process(pick_device(self._settings.device))
        self._stored = StoredRun(self.folder, os.fspath(model) if model else None)
        self._task = self._stored.task

    def __repr__(self) -> str:
        return f"<FineTuned {self.folder}: {self._task.config.describe()}>"

    @property
    def task(self) -> str:
        """The task's name, as `--task` takes it."""
        return self._task.config.kind

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of the run's metrics.json."""
        return read_json(self.folder / METRICS_FILE, METRICS_VERSION)

    @cached_property
    def model(self) -> Any:
        """The peft model, or the transformers model if the folder holds a merged one."""
        dtype = self._settings.dtype or "float32"
        return self._stored.load(dtype, self._process.device)

    @property
    def processor(self) -> Any:
        """The model's tokenizer, or its image processor."""
        return self._task.processor

    def predict(
        self,
        inputs: Source,
        *,
        batch_size: int = 32,
        max_new_tokens: int | None = None,
        **reading: Any,
    ) -> list[dict[str, Any]]:
        """One dict for each row, with the columns that `groupshuffle predict` adds."""
        settings = self._settings.changed(batch_size=batch_size, **reading)
        answers = label(self, inputs, settings, max_new_tokens, scored=False).answers
        return [dict(zip(answers, row, strict=True)) for row in zip(*answers.values(), strict=True)]

    def score(self, rows: Source, *, batch_size: int = 32, **reading: Any) -> dict[str, float]:
        """The loss and the task's scores on rows with labels, under the keys of `metrics`."""
        task, settings = self._task, self._settings.changed(batch_size=batch_size, **reading)
        dataset = task.encode(task.read(rows, settings, task.config), task.config.max_length)
        with self._passes(batch_size) as passes:
            return task.evaluate(self.model, dataset, passes)

    @cached_property
    def _speed_ups(self) -> SpeedUps | None:
        if self._process.device.type != "cpu":
            return None
        if self._settings.dtype == "bfloat16" and emulates_bfloat16():
            _log.warning(f"{EMULATED}; use --dtype float32")
        return SpeedUps(self.model, trains=False)

    @contextlib.contextmanager
    def _passes(self, batch_size: int) -> Iterator[Passes]:
        passes = Passes(self._process, batch_size, speed_ups=self._speed_ups)
        with passes.as_saved():
            yield passes

    def merge(
        self, out: str | os.PathLike[str], *, dtype: str = "float32", overwrite: bool = False
    ) -> None:
        """Fold the adapter into its base, and write a model that needs only transformers.

        `dtype` is "float32", "bfloat16", or "auto" for the base's own unless that loses too much.
        """
        folders.require_adapters(self.folder)
        inputs = self.folder, Path(self._task.config.model)
        target = folders.ModelFolder(Path(out), overwrite, inputs)
        merge_adapter(self._stored, target, dtype or "float32")

    def export_lora(
        self,
        out: str | os.PathLike[str],
        *,
        rank: int = 16,
        calibration: Source | None = None,
        eval: Source | None = None,
        overwrite: bool = False,
        **reading: Any,
    ) -> dict[str, Any]:
        """Write the nearest LoRA adapter of this rank, which needs only peft.

        It is fitted on `calibration` and scored on `eval`. Both are rows as for training, and
        default to the run's own files.

        Returns:
            `kept`, the share of the fine-tuning's gain in loss, or None without rows or a gain;
            the `scores` of the "base", the "original" and the "lora"; `calibrated_on`,
            `calibration_rows`, `scored_on` and `scored_rows`; and `change_kept`, which is what
            `groupshuffle.peft.export_lora` returns.
        """
        folders.require_adapters(self.folder)
        inputs = self.folder, Path(self._task.config.model)
        target = folders.AdapterFolder(Path(out), overwrite, inputs)
        target.check()
        metrics = self.metrics if (self.folder / METRICS_FILE).exists() else {}
        rows = read_rows(self._task, metrics, calibration, eval, self._settings.changed(**reading))
        dtype = self._settings.dtype or "float32"
        return export_run(self._stored, target, rank, rows, dtype, self._process)


def load(
    folder: str | os.PathLike[str],
    *,
    model: str | os.PathLike[str] | None = None,
    dtype: str | None = None,
    device: str | None = None,
) -> FineTuned:
    """Open what `finetune`, `fuse` or `merge` wrote.

    Args:
        folder: Their output folder.
        model: The base model, if it has moved since training.
        dtype: Of the base weights: "float32", the default, or "bfloat16".
        device: Such as "cpu" or "cuda". The default is an accelerator, if there is one.
    """
    return FineTuned(folder, model=model, dtype=dtype, device=device)


def label(
    run: FineTuned, source: Source, settings: Settings, new_tokens: int | None, scored: bool
) -> Labelled:
    """Answer every row, and if `scored`, score those that have labels."""
    if new_tokens is not None and not (isinstance(new_tokens, int) and new_tokens > 0):
        raise ValueError(f"max_new_tokens must be a whole number from 1 up, got {new_tokens!r}")
    task, batch_size = run._task, settings.batch_size or 1
    table, inputs = task.read_inputs(source, settings)
    examples = _examples(run, source, table, inputs, settings) if scored else None
    with run._passes(batch_size) as passes:
        answers = task.predict(run.model, inputs, passes, new_tokens)
    if examples is None:
        return Labelled(table, answers.columns, {})
    with _quiet():
        dataset = task.encode(examples, task.config.max_length)
    if len(examples) < len(table):
        _log.info(f"{len(examples):,} of the {len(table):,} rows have labels, and are scored")
    outputs = answers.outputs if len(examples) == len(table) else None
    with run._passes(batch_size) as passes:
        return Labelled(table, answers.columns, task.evaluate(run.model, dataset, passes, outputs))


def _examples(run: FineTuned, source: Source, table: Table, inputs: Any, settings: Settings) -> Any:
    """The rows with their labels, where a flag names those or the table plainly has them."""
    task = run._task
    if settings.label_column or settings.answer_column:
        return task.read_labelled(source, settings, inputs)
    if not task.has_labels(table):
        return None
    try:
        with _quiet():
            return task.read_labelled(source, settings, inputs)
    except ValueError as error:  # A test set may hold stand-ins for its labels.
        _log.info(f"not scored: {error}")
        return None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Reading the same rows again would repeat every note about them."""
    logger = logging.getLogger("groupshuffle")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
