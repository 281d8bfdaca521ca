"""A sentence encoder learns to place a query nearer to its documents than to any others."""

import json
import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
import transformers
from torch.nn import functional

from groupshuffle._extras import require
from groupshuffle._readers.examples import Examples
from groupshuffle._readers.formats import read_table
from groupshuffle._readers.formats.json_values import parse_list
from groupshuffle._readers.roles.columns import find_column, has_columns
from groupshuffle._readers.strings import Texts
from groupshuffle._readers.table import Request, Source, Table
from groupshuffle.finetuning._engine.batches import (
    Dataset,
    Indices,
    Passes,
    Step,
    cut,
    mixed_precision,
)
from groupshuffle.finetuning._pretrained import find_file
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._settings import Settings, dialect_of, reader_of
from groupshuffle.finetuning._tasks.base import (
    Answers,
    Task,
    checked,
    column_for,
    digest_of,
    rounded,
)
from groupshuffle.finetuning._text.encoding import TokenDataset
from groupshuffle.finetuning._text.tokenising import tokenise_labelled
from groupshuffle.peft._heads.sentence_encoders import POOLINGS, embedding_modes

_log = logging.getLogger(__name__)

SCALE = 20.0  # from cosines to logits, as sentence-transformers' models were trained
RANKS = 10
_QUERIES_AT_ONCE = 256
_TEXTS_AT_ONCE = 16  # of like length, as a query is far shorter than a document


@dataclass(frozen=True, eq=False)
class Pairs(Dataset):
    """A row is a query, one of its positives, and any negatives, each as an index into `texts`.

    `relevant` has all positives of each query, none of which may count as a wrong answer to it.
    """

    path: str
    texts: list[str]
    queries: np.ndarray
    positives: np.ndarray
    negatives: list[list[int]]
    relevant: dict[int, set[int]]
    columns: tuple[str, ...]
    origins: np.ndarray | None = None
    tokens: Any = None
    truncated: int = 0
    # The step whose texts were last embedded without a graph, and their vectors.
    seen: dict[int, torch.Tensor] = field(default_factory=dict)

    def digest(self) -> str:
        return digest_of(
            [*self.texts, self.queries.tolist(), self.positives.tolist(), self.negatives]
        )

    @property
    def lengths(self) -> np.ndarray:
        """All alike, since sorting would put a document's copies into one batch."""
        return np.zeros(len(self.queries), int)

    def subset(self, rows: Indices) -> Self:
        assert self.origins is not None
        kept = {name: getattr(self, name)[rows] for name in ("queries", "positives", "origins")}
        return replace(self, **kept, negatives=[self.negatives[i] for i in rows])

    def documents(self, rows: Indices) -> np.ndarray:
        return np.unique([*self.positives[rows], *(d for i in rows for d in self.negatives[i])])

    def relevance(self, queries: np.ndarray, documents: np.ndarray) -> torch.Tensor:
        rows = [np.isin(documents, list(self.relevant[query])) for query in queries.tolist()]
        return torch.from_numpy(np.stack(rows))


class Embeddings(Task):
    purpose = "embed texts"
    auto_model = transformers.AutoModel
    peft_type = "FEATURE_EXTRACTION"
    most_held_out = 1000

    @classmethod
    def accepts(cls, model_config: Any) -> bool:
        reads_text = hasattr(model_config, "vocab_size") and not model_config.is_encoder_decoder
        return reads_text and super().accepts(model_config)

    @classmethod
    def read(cls, source: Source, settings: Settings, like: TaskConfig | None = None) -> Pairs:
        given = list(settings.text_column)
        if settings.label_column or len(given) not in (0, 2, 3):
            raise ValueError(
                "embeddings learn from pairs without labels; name the query, the positive and any "
                "negative with --text-column"
            )
        known = list(like.text_columns) if like else ["query", "positive"]
        names = [*given, *known, "anchor", "query", "positive", "negative"]
        split = "validation" if like else "train"
        table = read_table(source, Request(dialect_of(settings), names, split, labelled=False))
        flag = "--text-column QUERY POSITIVE [NEGATIVE]"
        query = column_for(table, given[:1], [known[0], "query", "anchor"], flag)
        positive = column_for(table, given[1:2], [known[1], "positive"], flag)
        optional = given[2:] if given else [*known[2:], "negative"]
        columns = [query, positive]
        columns += [find_column(table, n) for n in optional if given or has_columns(table, [n])][:1]
        if unused := [i for i in range(len(table.columns)) if i not in columns]:
            _log.info(f"{table.path}: no use is made of {table.show(unused)}")
        pairs = _pairs(table, columns)
        documents = len(pairs.documents(range(len(pairs))))
        _log.info(
            f"{table.path}: {len(pairs):,} pairs of {len(pairs.relevant):,} queries and "
            f"{documents:,} documents"
        )
        if documents < 2:
            raise ValueError(f"{table.path} has one document, so there is nothing to rank")
        return pairs

    @classmethod
    def configure(cls, kind: str, model: str, examples: Pairs) -> TaskConfig:
        require("sklearn", extra="finetune")
        _pooling_of(model)  # refuses a model that we would cut short
        return TaskConfig(kind, model, None, 0, 1, examples.columns)

    def encode(self, examples: Pairs, max_length: int) -> Pairs:
        tokens = self._tokenise(Examples(examples.path, [examples.texts]), max_length)
        return replace(examples, tokens=tokens, truncated=tokens.truncated)

    def _tokenise(self, texts: Examples, max_length: int) -> TokenDataset:
        tokens = tokenise_labelled(texts, self.processor, max_length)
        return TokenDataset.of(tokens._replace(targets=np.zeros(len(texts))), self.processor)

    def adapter_options(self, model: Any, fresh_modules: list[str]) -> dict[str, Any]:
        """No embedding passes through the pooler."""
        unused = ["pooler.dense"] if hasattr(getattr(model, "pooler", None), "dense") else None
        return {"task_type": self.peft_type, "exclude_modules": unused}

    def held_out(self, recipe: Recipe, examples: Pairs, dataset: Dataset) -> Recipe:
        if dataset.example_count // 10 < RANKS:
            return recipe.otherwise("any model would rank so few documents well", held_out=0)
        return super().held_out(recipe, examples, dataset)

    def schedule(self, recipe: Recipe, dataset: Pairs) -> Recipe:
        recipe = recipe.otherwise("a batch's other documents are the wrong answers", batch_size=32)
        return super().schedule(recipe.otherwise("the task's", epochs=2, dropout=False), dataset)

    @cached_property
    def _pooling(self) -> str:
        return _pooling_of(self.config.model, self.config.revision)

    def _embed(
        self, model: Any, tokens: TokenDataset, texts: np.ndarray, passes: Passes
    ) -> torch.Tensor:
        batch = tokens.input_batch(texts, passes.device)
        with mixed_precision(model, passes.device):
            states = model(**batch)[0].float()
        mask = batch["attention_mask"]
        if self._pooling == "mean":
            return functional.normalize((states * mask[..., None]).sum(1))
        place = mask.sum(1) - 1 if self._pooling == "lasttoken" else torch.zeros_like(mask[:, 0])
        return functional.normalize(states[torch.arange(len(states), device=mask.device), place])

    def _embed_by_length(
        self, model: Any, tokens: TokenDataset, texts: np.ndarray, passes: Passes
    ) -> torch.Tensor:
        order = np.argsort(tokens.lengths[texts], kind="stable")
        # Sharded layers need as many passes from one process as from another.
        parts = cut(texts[order], _TEXTS_AT_ONCE if passes.process.count == 1 else len(texts))
        vectors = torch.cat([self._embed(model, tokens, part, passes) for part in parts])
        return vectors[np.argsort(order)]

    def loss(
        self, model: Any, dataset: Pairs, rows: np.ndarray, step: Step
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Every part of a batch meets the loss of the whole, through the texts that it brings.

        The other texts are constants then, so the parts' gradients add up to the exact one.
        """
        batch, passes, tokens = step.batch, step.passes, dataset.tokens
        owners: dict[int, int] = {}
        for row in batch.tolist():
            for text in (dataset.queries[row], dataset.positives[row], *dataset.negatives[row]):
                owners.setdefault(text, row)
        texts = np.array(sorted(owners))
        own = np.flatnonzero(np.isin([owners[text] for text in texts], rows))
        fresh = self._embed_by_length(model, tokens, texts[own if len(own) else [0]], passes)
        vectors = fresh
        if len(rows) < len(batch) or passes.process.count > 1:
            if step.number not in dataset.seen:
                dataset.seen.clear()
                with torch.no_grad():
                    dataset.seen[step.number] = self._embed_by_length(model, tokens, texts, passes)
            places = torch.from_numpy(own).to(passes.device)
            vectors = dataset.seen[step.number].index_copy(0, places, fresh[: len(own)])
        documents = dataset.documents(batch)
        queries, candidates = (
            np.searchsorted(texts, t) for t in (dataset.queries[batch], documents)
        )
        losses = _losses(dataset, batch, vectors[queries] @ vectors[candidates].T, documents)
        return losses.sum(), losses[np.flatnonzero(np.isin(batch, rows))].sum()

    def _all_vectors(self, model: Any, tokens: TokenDataset, passes: Passes) -> torch.Tensor:
        width = model.config.get_text_config().hidden_size
        return passes.gather(model, tokens, lambda r: self._embed(model, tokens, r, passes), width)

    def evaluate(self, model: Any, dataset: Pairs, passes: Passes, outputs: Any = None) -> Scores:
        """Each query ranks all documents of these rows."""
        rows = np.arange(len(dataset))
        documents = dataset.documents(rows)
        texts = np.union1d(dataset.queries, documents)
        vectors = self._all_vectors(model, dataset.tokens.subset(texts), passes)
        if not vectors.isfinite().all():
            return {"loss": float("nan"), "ndcg_at_10": 0.0}
        candidates = vectors[np.searchsorted(texts, documents)]

        def cosines(queries: np.ndarray) -> torch.Tensor:
            return vectors[np.searchsorted(texts, queries)] @ candidates.T

        loss = sum(
            _losses(dataset, part, cosines(dataset.queries[part]), documents).sum().item()
            for part in cut(rows, _QUERIES_AT_ONCE)
        )
        ndcg = require("sklearn.metrics", extra="finetune").ndcg_score
        queries, gain = np.unique(dataset.queries), float(len(documents) < 2)
        for part in cut(queries, _QUERIES_AT_ONCE) if len(documents) > 1 else ():
            scores = cosines(part).masked_fill(_is_itself(dataset, part, documents), -2)
            relevance = dataset.relevance(part, documents).numpy()
            gain += ndcg(relevance, scores.numpy(), k=RANKS) * len(part) / len(queries)
        return {"loss": loss / len(rows), "ndcg_at_10": float(gain)}

    def deciding_metric(self, dataset: Pairs) -> str:
        return "ndcg_at_10"

    def read_inputs(self, source: Source, settings: Settings) -> tuple[Table, Examples]:
        reader = reader_of(settings.changed(text_column=settings.text_column[:1]), None)
        return reader.read_inputs(source, self.config.text_columns[:1], 1, chat=False)

    def has_labels(self, table: Table) -> bool:
        return has_columns(table, self.config.text_columns[:2])

    def predict(
        self, model: Any, inputs: Examples, passes: Passes, new_tokens: int | None
    ) -> Answers:
        """A vector of length 1 for each text."""
        vectors = self._all_vectors(model, self._tokenise(inputs, self.config.max_length), passes)
        return Answers({"embedding": list(map(rounded, checked(vectors)))})

    def finish_merged(self, model: Any, folder: Path) -> TaskConfig:
        """Write the files by which sentence-transformers pools as we do."""
        stages = {"": "Transformer", "1_Pooling": "Pooling", "2_Normalize": "Normalize"}
        modes = {f"pooling_mode_{key}": name == self._pooling for name, key in POOLINGS.items()}
        files = {
            "modules.json": [
                {
                    "idx": i,
                    "name": str(i),
                    "path": path,
                    "type": f"sentence_transformers.models.{kind}",
                }
                for i, (path, kind) in enumerate(stages.items())
            ],
            "1_Pooling/config.json": {"word_embedding_dimension": model.config.hidden_size} | modes,
            "sentence_bert_config.json": {"max_seq_length": self.config.max_length},
        }
        for name, content in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(json.dumps(content, indent=1))
        return super().finish_merged(model, folder)


def _pairs(table: Table, columns: list[int]) -> Pairs:
    """A cell of positives or of negatives may hold a list."""
    numbers: dict[str, int] = {}

    def texts_in(cell: str, row: int) -> list[int]:
        items = parse_list(cell) if cell.startswith(('["', "['", "[]", "[{")) else None
        if not all(isinstance(item, str) for item in items or ()):
            raise ValueError(f"{table.where(row)}: a list of documents must hold plain texts")
        texts = [cell] if items is None else items
        return [numbers.setdefault(text, len(numbers)) for text in texts if text.strip()]

    rows, empty, relevant = [], [], defaultdict(set)
    table.single_values(columns[0])
    for row, cells in enumerate(zip(*(Texts(table.values(i)) for i in columns), strict=True)):
        query, positives, *negatives = (texts_in(cell, row) for cell in cells)
        if not (query and positives):
            empty.append(row)
            continue
        relevant[query[0]].update(positives)
        rows += [(query[0], positive, negatives[0] if negatives else []) for positive in positives]
    if not rows:
        raise ValueError(f"{table.path} has no row with both a query and a positive")
    if empty:
        _log.warning(
            f"{table.where(empty[0])}: the query or the positive is empty; "
            f"left out {len(empty):,} such rows"
        )
    queries, right, wrong = zip(*rows, strict=True)
    names = tuple(table.columns[i] for i in columns)
    origins = np.unique(queries, return_inverse=True)[1]
    indices = np.array(queries), np.array(right), list(wrong)
    return Pairs(table.path, list(numbers), *indices, dict(relevant), names, origins)


def _is_itself(dataset: Pairs, queries: np.ndarray, documents: np.ndarray) -> torch.Tensor:
    """Among paraphrases, one row's query may be another's document."""
    return torch.from_numpy(queries[:, None] == documents) & ~dataset.relevance(queries, documents)


def _losses(
    dataset: Pairs, rows: np.ndarray, cosines: torch.Tensor, documents: np.ndarray
) -> torch.Tensor:
    """The cross-entropy of finding each row's positive among the documents that are wrong."""
    queries, right = dataset.queries[rows], np.searchsorted(documents, dataset.positives[rows])
    not_wrong = dataset.relevance(queries, documents) | _is_itself(dataset, queries, documents)
    not_wrong[np.arange(len(rows)), right] = False
    logits = (SCALE * cosines).masked_fill(not_wrong.to(cosines.device), -torch.inf)
    return functional.cross_entropy(
        logits, torch.from_numpy(right).to(logits.device), reduction="none"
    )


def _pooling_of(model: str, revision: str | None = None) -> str:
    """How sentence-transformers would pool this model, which is the mean if it has no say."""
    modes = embedding_modes(partial(find_file, model, revision))
    if len(modes) != 1 or modes[0] not in POOLINGS:
        raise ValueError(
            f"{model} makes its embeddings with {' and '.join(modes)}, which finetune would lose; "
            "train it in sentence-transformers, with model.add_adapter(GSConfig())"
        )
    return modes[0]
