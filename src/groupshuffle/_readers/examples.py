"""Read the examples of a fine-tuning task from a user's file."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from groupshuffle._readers import columns
from groupshuffle._readers.chats import Chat, Chats
from groupshuffle._readers.labels import Labels, learn_labels, read_targets
from groupshuffle._readers.names import plain
from groupshuffle._readers.strings import Texts
from groupshuffle._readers.tables import Dialect, Table, is_prose, parse_table
from groupshuffle._readers.text import read_text

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Examples:
    """One column per text, with the targets; or else chats.

    `targets` holds class indices, standardised numbers, or for multi-label a row of booleans for
    each example. For a language model it is empty and `labels` is None; the columns are then
    documents, or prompts and completions, and there are none if there are `chats`.
    `column_names` and `label_name` are empty for a file without a header.
    """

    path: str
    texts: Sequence[Sequence[str]]
    targets: np.ndarray = field(default_factory=lambda: np.empty(0))
    labels: Labels | None = None
    column_names: tuple[str, ...] = ()
    label_name: str = ""
    chats: Sequence[Chat] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "texts", [Texts(column) for column in self.texts])
        object.__setattr__(self, "targets", np.asarray(self.targets))

    def __len__(self) -> int:
        return len(self.texts[0] if self.chats is None else self.chats)

    def select(self, rows: Sequence[int] | np.ndarray) -> Self:
        chats = self.chats
        if chats is not None:
            chats = chats.select(rows) if isinstance(chats, Chats) else [chats[i] for i in rows]
        return replace(
            self,
            texts=[Texts(column).select(rows) for column in self.texts],
            targets=self.targets[np.asarray(rows, np.int64)] if self.targets.size else self.targets,
            chats=chats,
        )

    def digest(self) -> str:
        """Identify the content, however the file spelled it. Checkpoints resume by this.

        It is the hash of `json.dumps([texts, targets])`, with the chats if any as a third item.
        """
        digest = hashlib.sha256()

        def add(opening: str, values: Any) -> None:
            digest.update(f"{opening}[".encode())
            for start in range(0, len(values), 1024):
                part = values[start : start + 1024]
                text = json.dumps(part.tolist() if isinstance(part, np.ndarray) else part)[1:-1]
                digest.update((f", {text}" if start else text).encode())
            digest.update(b"]")

        digest.update(b"[[")
        for i, column in enumerate(self.texts):
            add(", " if i else "", column)
        add("], ", self.targets)
        if self.chats is not None:
            add(", ", self.chats)
        digest.update(b"]")
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class ExampleReader:
    """The user's overrides; whatever is left open is detected and logged."""

    dialect: Dialect | None = None
    kind: str | None = None
    text_columns: Sequence[str] = ()
    label_column: str | None = None

    def read(self, path: str, like: Examples | None = None) -> Examples:
        """Read a training file, or an evaluation file that is to match `like`."""
        dialect = self.dialect or Dialect()
        text = read_text(path, dialect.encoding)
        wanted = [*self.text_columns, *filter(None, [self.label_column])]
        causal = like.labels is None if like else self.kind == "causal"
        undecided = like is None and self.kind is None
        if (causal or undecided) and not wanted and is_prose(path, text, dialect):
            if not text.strip():
                raise ValueError(f"{path} is empty")
            _log.info(f"{path}: {len(text):,} characters of plain text for a language model")
            return Examples(path, [[text.rstrip() + "\n"]])
        known = [*like.column_names, like.label_name] if like else []
        table = parse_table(path, text, dialect, [*wanted, *filter(None, known)])
        if causal or (undecided and not self.label_column and _is_corpus(table)):
            return self._read_corpus(table)
        return self._read_labelled(table, like)

    def _read_corpus(self, table: Table) -> Examples:
        chosen = columns.text_columns(table, self.text_columns)
        texts = columns.read_texts(table, chosen, strip=False)
        _log.info(
            f"{table.path}: {len(table.records):,} rows for a language model; "
            f"{'text' if len(chosen) == 1 else 'prompt and completion'} "
            f"{columns.show_columns(table, chosen)}"
        )
        return Examples(table.path, texts, column_names=_names(table, chosen))

    def _read_labelled(self, table: Table, like: Examples | None) -> Examples:
        reader = self
        if like and not self.text_columns and columns.has_columns(table, like.column_names):
            reader = replace(reader, text_columns=like.column_names)
        if like and like.label_name and columns.has_columns(table, [like.label_name]):
            reader = replace(reader, label_column=self.label_column or like.label_name)
        chosen = columns.text_columns(table, reader.text_columns, reader.label_column)
        if like and len(chosen) != len(like.texts):
            raise ValueError(
                f"{table.path} has {len(chosen)} text columns and {like.path} has "
                f"{len(like.texts)}; name them with --text-column"
            )
        label = columns.label_column(table, chosen, reader.label_column)
        labels = (like and like.labels) or learn_labels(table, label, self.kind)
        texts = columns.read_texts(table, chosen)
        targets = np.array(read_targets(table, label, labels))
        _log.info(
            f"{table.path}: {len(targets):,} rows; text {columns.show_columns(table, chosen)}; "
            f"label {columns.show_columns(table, [label])}" + ("" if like else f"; {labels}")
        )
        label_name = "".join(_names(table, [label]))
        return Examples(table.path, texts, targets, labels, _names(table, chosen), label_name)


def _is_corpus(table: Table) -> bool:
    """Only JSON with nothing but text counts: a spreadsheet more likely lost its labels."""
    return bool(table.sources) and set(map(plain, table.columns)) in (
        {"text"},
        {"prompt", "completion"},
    )


def _names(table: Table, chosen: Sequence[int]) -> tuple[str, ...]:
    return tuple(table.columns[i] for i in chosen) if table.has_header else ()
