"""A class for each picture. Pictures stay in their files until a batch needs them."""

import hashlib
import io
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa
import torch
import transformers
from PIL import Image, ImageOps
from transformers.models.auto.image_processing_auto import AutoImageProcessor

from groupshuffle._readers.examples.targets import read_targets
from groupshuffle._readers.examples.values import LabelOptions
from groupshuffle._readers.formats import read_table
from groupshuffle._readers.labels import Labels
from groupshuffle._readers.strings import Texts
from groupshuffle._readers.table import Request, Source, Table
from groupshuffle.finetuning._engine.batches import Dataset, Indices, Passes
from groupshuffle.finetuning._engine.progress import Progress
from groupshuffle.finetuning._recipe import USUAL_TARGETS, Recipe
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._settings import Settings, dialect_of
from groupshuffle.finetuning._tasks.base import Answers, column_for, digest_of
from groupshuffle.finetuning._tasks.classifier import Classifier, with_margin
from groupshuffle.peft._injection.anatomy import heads

_log = logging.getLogger(__name__)

PICTURES, LABELS = ("path", "image", "file_name"), ("label", "class")
_UNREADABLE = (OSError, ValueError, SyntaxError, Image.DecompressionBombError)
# Pillow would hand some other formats to programs such as Ghostscript.
_SAFE = ("JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM", "JPEG2000", "AVIF")
_SUFFIXES = {
    suffix: kind for suffix, kind in Image.registered_extensions().items() if kind in _SAFE
}
_FORMATS = sorted(set(_SUFFIXES.values()))
_SPLITS = {"train", "test", "val", "valid", "validation", "dev"}

Picture = Path | bytes | Image.Image


@dataclass(frozen=True, eq=False)
class Pictures(Dataset):
    """Both the examples and their dataset, as there is nothing to encode ahead of a batch.

    `rows` are the places of the pictures in a table of `table_size` rows.
    """

    path: str
    pictures: list[Picture]
    hashes: list[str]
    rows: np.ndarray
    table_size: int
    targets: np.ndarray
    labels: Labels | None = None
    columns: tuple[str, str] = ("", "")
    processor: Any = None
    margin: float = 0.0

    def digest(self) -> str:
        return digest_of([self.hashes, self.targets.tolist()])

    @property
    def lengths(self) -> np.ndarray:
        return np.zeros(len(self.pictures), int)

    def subset(self, rows: Indices) -> Self:
        return replace(
            self,
            pictures=[self.pictures[i] for i in rows],
            hashes=[self.hashes[i] for i in rows],
            rows=self.rows[rows],
            targets=self.targets[rows],
        )

    def input_batch(self, rows: np.ndarray, device: torch.device) -> dict[str, torch.Tensor]:
        pictures = [_upright(self.pictures[i]) for i in rows]
        return {
            "pixel_values": self.processor(pictures, return_tensors="pt").pixel_values.to(device)
        }

    def target_batch(self, rows: np.ndarray, device: torch.device) -> torch.Tensor:
        return torch.tensor(self.targets[rows], dtype=torch.int64, device=device)


class ImageClassification(Classifier):
    purpose = "classify pictures"
    auto_model = transformers.AutoModelForImageClassification
    peft_type = None
    longest_input = 0  # a picture has no tokens

    @classmethod
    def read(
        cls,
        source: Source,
        settings: Settings,
        like: TaskConfig | None = None,
        decoded: Pictures | None = None,
    ) -> Pictures:
        table, column, base = _read(source, settings, like, "validation" if like else "train")
        usual = (like.label_column, *LABELS) if like else LABELS
        if isinstance(source, str | os.PathLike) and table.columns == ["path"]:
            raise ValueError(
                f"{table.path} has pictures outside any class; give each class a folder in it, "
                "or give a table with the columns path and label"
            )
        label = column_for(table, settings.label_column, usual, "--label-column")
        found = _readable(table, column, base, decoded)
        # Row numbers go along, since reading the labels may leave rows out.
        numbers = pa.array(map(str, range(len(table))), pa.string())
        numbered = replace(table, columns=[*table.columns, ""], cells=[*table.cells, numbers])
        numbered = numbered.without(~np.isin(np.arange(len(table)), found.rows))
        options = LabelOptions(tuple(settings.keep_label), tuple(settings.skip_label))
        if table.columns == ["path", "label"] and os.path.isdir(table.path):
            options = replace(options, keep=tuple(set(Texts(table.cells[1])) - set(options.skip)))
        known = like.labels if like else None
        kept, labels, targets = read_targets(numbered, [label], "classification", options, known)
        found = found.subset(np.searchsorted(found.rows, list(map(int, Texts(kept.cells[-1])))))
        _log.info(f"{table.path}: {len(found):,} pictures; {labels}")
        names = table.columns[column], table.columns[label]
        return replace(found, targets=targets, labels=labels, columns=names)

    @classmethod
    def configure(cls, kind: str, model: str, examples: Pictures) -> TaskConfig:
        pictures, label = examples.columns
        return TaskConfig(kind, model, examples.labels, 0, 1, (pictures,), label_column=label)

    def encode(self, examples: Pictures, max_length: int) -> Pictures:
        return replace(examples, processor=self.processor)

    @cached_property
    def processor(self) -> Any:
        return AutoImageProcessor.from_pretrained(
            self.config.model, revision=self.config.revision, trust_remote_code=False
        )

    def adapter_options(self, model: Any, fresh_modules: list[str]) -> dict[str, Any]:
        whole = list(heads(model))
        extra = [name for name in fresh_modules if name.partition(".")[0] not in whole]
        return {"modules_to_save": whole + extra}

    @property
    def optional_settings(self) -> tuple[str, ...]:
        return ("margin",)

    def before_encoding(self, recipe: Recipe) -> Recipe:
        if recipe.max_length:
            raise ValueError("--max-length is for texts; the model's processor sizes the pictures")
        recipe = recipe.otherwise("the architecture's usual layers", target_modules=USUAL_TARGETS)
        return super().before_encoding(recipe)

    def after_head(self, recipe: Recipe, dataset: Pictures, loss: float | None) -> Recipe:
        return recipe if loss is None else with_margin(recipe, loss, dataset.targets)

    def for_training(self, dataset: Pictures, recipe: Recipe) -> Pictures:
        return replace(dataset, margin=recipe.margin or 0.0)

    def read_inputs(self, source: Source, settings: Settings) -> tuple[Table, Pictures]:
        table, column, base = _read(source, settings, self.config, "test")
        return table, _readable(table, column, base)

    def has_labels(self, table: Table) -> bool:
        return any(name in table.columns for name in (self.config.label_column, *LABELS))

    def read_labelled(self, source: Source, settings: Settings, inputs: Pictures) -> Pictures:
        return self.read(source, settings, self.config, decoded=inputs)

    def predict(
        self, model: Any, inputs: Pictures, passes: Passes, new_tokens: int | None
    ) -> Answers:
        """A picture that cannot be read keeps its row, with no answer."""
        answers = super().predict(model, inputs, passes, new_tokens)
        columns = {}
        for name, values in answers.columns.items():
            by_row = dict(zip(inputs.rows.tolist(), values, strict=True))
            columns[name] = [by_row.get(row) for row in range(inputs.table_size)]
        return Answers(columns, answers.outputs)


def _read(
    source: Source, settings: Settings, like: TaskConfig | None, split: str
) -> tuple[Table, int, Path]:
    """A table, its column of pictures, and the folder from which its paths start."""
    known = [*like.text_columns, like.label_column] if like else []
    names = [*settings.text_column, *settings.label_column, *known, *PICTURES, *LABELS]
    request = Request(dialect_of(settings), names, split, "lines" if split == "test" else None)
    base = Path()
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        listings = [path / f"metadata.{kind}" for kind in ("csv", "jsonl", "parquet")]
        if listing := next(filter(Path.is_file, listings), None):
            source, path = str(listing), listing
        if rows := list(_files_in(path, split)):
            table = replace(read_table(rows, request), path=str(source))
            return replace(table, where=lambda row: rows[row]["path"]), 0, base
        base = path if path.is_dir() else path.parent
    elif isinstance(source, list | tuple):
        source = [row if isinstance(row, dict) else {"image": row} for row in source]
    table = read_table(source, request)
    if len(table.columns) == 1 and not settings.text_column:
        return table, 0, base
    return (
        table,
        column_for(table, settings.text_column, [*known[:1], *PICTURES], "--text-column"),
        base,
    )


def _files_in(path: Path, split: str) -> Iterator[dict[str, str]]:
    """The pictures under a folder. The class of each is the folder right below that one."""
    if path.is_file() and path.suffix.lower() in _SUFFIXES:
        yield {"path": str(path)}
    files = sorted(
        Path(folder, name).relative_to(path)
        for folder, _, names in os.walk(path, followlinks=True)
        for name in names
    )
    files = [f for f in files if not any(part.startswith((".", "__")) for part in f.parts)]
    pictures = [file for file in files if file.suffix.lower() in _SUFFIXES]
    if pictures and (others := sorted(set(files) - set(pictures))):
        _log.warning(f"{path}: left out {len(others):,} files of other kinds, such as {others[0]}")
    loose = [file for file in pictures if len(file.parts) == 1]
    classes = sorted({file.parts[0] for file in pictures} - {str(file) for file in loose})
    if split != "test" and classes and _SPLITS.issuperset(map(str.lower, classes)):
        raise ValueError(
            f"{path} holds splits and no classes; give one, such as {path / classes[0]}"
        )
    for file in pictures:
        yield {"path": str(path / file)} | ({} if loose else {"label": file.parts[0]})


def _readable(table: Table, column: int, base: Path, decoded: Pictures | None = None) -> Pictures:
    """Decode every picture once, so that a damaged one cannot stop the training.

    The files among `decoded` have passed already.
    """
    passed = zip(decoded.pictures, decoded.hashes, strict=True) if decoded else ()
    known = {file: digest for file, digest in passed if not isinstance(file, Image.Image)}
    name, rows, hashes, faults = table.columns[column], [], [], []
    pictures: list[Picture] = []
    objects = (
        (row.get(name) for row in table.objects()) if table.objects else Texts(table.values(column))
    )
    with Progress("reading pictures", len(table), "picture") as progress:
        for row, value in enumerate(objects):
            try:
                picture = _as_picture(value, base)
                digest = None if isinstance(picture, Image.Image) else known.get(picture)
                hashes.append(digest or _hash_of(picture))
                pictures.append(picture)
                rows.append(row)
            except _UNREADABLE as error:
                faults.append(f"{table.where(row)}: {error}")
            progress.advance()
    if len(faults) > len(table) / 2:
        raise ValueError(
            f"{len(faults):,} of {len(table):,} pictures cannot be read, such as {faults[0]}. A "
            f"table's paths start at {base.resolve()}, and --text-column names their column"
        )
    if faults:
        _log.warning(f"left out {len(faults):,} pictures that cannot be read, such as {faults[0]}")
    return Pictures(table.path, pictures, hashes, np.array(rows), len(table), np.zeros(len(rows)))


def _as_picture(value: Any, base: Path) -> Picture:
    if isinstance(value, dict):  # as `datasets` stores one
        value = value.get("bytes") or value.get("path")
    if isinstance(value, str | os.PathLike) and value:
        return base / value
    if isinstance(value, bytes | Image.Image):
        return value
    raise ValueError("there is neither a picture nor a path")


def _hash_of(picture: Picture) -> str:
    return hashlib.sha256(_upright(picture).tobytes()).hexdigest()[:16]


def _upright(picture: Picture) -> Image.Image:
    """In RGB, and turned as its EXIF data says."""
    if not isinstance(picture, Image.Image):
        with io.BytesIO(picture) if isinstance(picture, bytes) else open(picture, "rb") as file:
            picture = Image.open(file, formats=_FORMATS)
            picture.load()
    turned = ImageOps.exif_transpose(picture)
    if turned.mode.startswith("I;16"):  # converting would turn all but the darkest greys white
        turned = Image.fromarray((np.asarray(turned) >> 8).astype(np.uint8))
    return turned.convert("RGB")
