"""Our defaults against tuned LoRA and the frozen model, on each kind of model."""

import csv
import json
import random
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import huggingface_hub

from experiments.speech import train_on_speech
from experiments.store import SEEDS, Run, ensure, find
from experiments.training import train, train_in_trainer
from groupshuffle.finetuning import Settings

Rows = list[dict[str, Any]]
Splits = tuple[Rows, Rows, Rows]  # to train on, to choose a rate on, and to report


def _split(training: Rows, test: Rows, *counts: int) -> Splits:
    training, test = (random.Random(0).sample(rows, len(rows)) for rows in (training, test))
    return training[: counts[0]], training[-counts[1] :], test[: counts[2]]


def json_lines(path: Path) -> Rows:
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def _table(path: Path, **options: Any) -> Rows:
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file, **options))


def gsm8k(data: Path) -> Splits:
    def short(name: str) -> Rows:
        rows = json_lines(data / "gsm8k" / name)
        pairs = [{"prompt": f"{row['question']}\n", "completion": row["answer"]} for row in rows]
        return [pair for pair in pairs if len(pair["prompt"] + pair["completion"]) < 300]

    return _split(short("train.jsonl"), short("test.jsonl"), 120, 24, 48)


def mts_dialog(data: Path) -> Splits:
    def short(*names: str) -> Rows:
        rows = [row for name in names for row in _table(data / "mts-dialog" / name)]
        pairs = [{"prompt": row["dialogue"], "completion": row["section_text"]} for row in rows]
        return [p for p in pairs if len(p["prompt"]) < 300 and len(p["completion"]) < 120]

    return _split(short("train.csv"), short("test.csv", "test2.csv"), 240, 48, 96)


def cola(data: Path) -> Splits:
    def read(name: str) -> Rows:
        lines = (data / "glue/CoLA" / name).read_text("utf-8").splitlines()
        return [{"text": cells[3], "label": cells[1]} for cells in (x.split("\t") for x in lines)]

    return _split(read("train.tsv"), read("dev.tsv"), 1600, 600, 1043)


def wnut17(data: Path) -> Splits:
    def read(name: str) -> Rows:
        lines = (data / "wnut17" / name).read_text("utf-8").split("\n")
        sentences = "\n".join(line.strip() for line in lines).split("\n\n")
        cells = [[line.split("\t") for line in s.split("\n") if line] for s in sentences]
        return [{"tokens": [c[0] for c in s], "tags": [c[-1] for c in s]} for s in cells if s]

    return _split(read("train.conll"), read("dev.conll"), 800, 500, 1009)


def eurosat(data: Path) -> Splits:
    def read(name: str) -> Rows:
        files = sorted((data / "eurosat" / name).glob("*/*"))
        return [{"path": str(file), "label": file.parent.name} for file in files]

    return _split(read("train"), read("test"), 320, 300, 500)


def speechocean(data: Path) -> Splits:
    def read(name: str) -> Rows:
        folder = data / "speechocean762" / name
        rows = _table(folder / "metadata.csv")
        return [{"path": folder / r["file_name"], "text": r["transcription"]} for r in rows]

    return _split(read("train"), read("test"), 40, 12, 24)


def cranfield(data: Path) -> Splits:
    """Documents are their titles. The queries that choose a rate are not trained on."""
    folder = data / "cranfield"
    titles = {row["_id"]: row["title"] for row in json_lines(folder / "corpus.jsonl")}
    queries = {row["_id"]: row["text"] for row in json_lines(folder / "queries.jsonl")}

    def read(name: str) -> Rows:
        judged = _table(folder / "qrels" / name, delimiter="\t")
        pairs = ((queries[j["query-id"]], titles[j["corpus-id"]], j["score"]) for j in judged)
        return [{"query": q, "positive": d} for q, d, score in pairs if int(score) > 0 and d]

    training = read("train.tsv")
    choosing = set(list(dict.fromkeys(row["query"] for row in training))[-40:])
    parts = ([row for row in training if (row["query"] in choosing) == c] for c in (False, True))
    return next(parts), next(parts), read("test.tsv")


@dataclass(frozen=True)
class Kind:
    """`metric` is reported, and `rates` are LoRA's grid. Pictures are resized to `pixels`.

    `random_head` has the settings that differ for a run from one.
    """

    title: str
    model: str
    splits: Callable[[Path], Splits]
    metric: str
    rates: tuple[float, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    pixels: int | None = None
    forgets: bool = False
    random_head: dict[str, Any] = field(default_factory=dict)


ONCE = {"epochs": 1}
GSM8K, MTS = ONCE | {"batch_size": 3}, ONCE | {"batch_size": 6}
LOW, MIDDLE = (2.5e-4, 5e-4, 1e-3), (5e-4, 1e-3, 2e-3)
HIGH, HIGHEST = (1e-3, 2e-3, 4e-3), (4e-3, 8e-3, 1.6e-2)
SMOL = "HuggingFaceTB/SmolLM2-135M-Instruct"
KINDS = {
    "smollm2": Kind("SmolLM2-135M, GSM8K", SMOL, gsm8k, "loss", HIGH, GSM8K, forgets=True),
    "distilgpt2": Kind(
        "DistilGPT2, GSM8K", "distilbert/distilgpt2", gsm8k, "loss", HIGHEST, GSM8K, forgets=True
    ),
    "flan-t5": Kind(
        "flan-t5-small, MTS-Dialog", "google/flan-t5-small", mts_dialog, "loss", HIGHEST, MTS
    ),
    "roberta": Kind("RoBERTa-base, CoLA", "FacebookAI/roberta-base", cola, "matthews", LOW, ONCE),
    "tagger": Kind(
        "DistilBERT, WNUT-17",
        "distilbert/distilbert-base-uncased",
        wnut17,
        "f1",
        MIDDLE,
        ONCE | {"task": "tagging"},
        random_head={"epochs": 2},
    ),
    "dinov2": Kind(
        "DINOv2-small, EuroSAT",
        "facebook/dinov2-small",
        eurosat,
        "accuracy",
        LOW,
        {"epochs": 2},
        112,
    ),
    "minilm": Kind(
        "MiniLM, Cranfield",
        "sentence-transformers/all-MiniLM-L6-v2",
        cranfield,
        "ndcg_at_10",
        MIDDLE,
        {"task": "embeddings"},
    ),
    # These two had no say in the defaults.
    "t5": Kind("t5-small, MTS-Dialog", "google-t5/t5-small", mts_dialog, "loss", HIGHEST, MTS),
    "whisper": Kind(
        "whisper-tiny, speechocean762", "openai/whisper-tiny", speechocean, "loss", HIGH
    ),
}
METHODS = ("frozen", "gs", "lora", "random-head", "trainer", "loop")


def run_all(data: Path, folder: Path, name: str, methods: list[str], seeds: list[int]) -> None:
    """LoRA tries each rate with the first seed, and the other seeds run at the best."""

    def run(method: str, lr: float | None, seed: int) -> Run | None:
        settings = {"task": name, "method": method, "lr": lr or "default", "seed": seed}
        return ensure(folder, settings, partial(_measure, data, KINDS[name], method, lr, seed))

    for method in methods:
        while method == "lora" and (lr := _untried_rate(folder, name)):
            if run(method, lr, SEEDS[0]) is None:
                return  # another process is at it
        for seed in SEEDS[:1] if method == "frozen" else seeds:
            run(method, best_rate(folder, name) if method == "lora" else None, seed)


def _search(folder: Path, name: str) -> dict[float, float]:
    """How good each rate that LoRA has tried is, on the rows that choose."""
    sign = -1 if KINDS[name].metric == "loss" else 1
    runs = find(folder, task=name, method="lora", seed=SEEDS[0])
    return {run["lr"]: sign * run["choosing_score"] for run in runs}


def _untried_rate(folder: Path, name: str) -> float | None:
    """The grid grows by one rate if its best lies at an edge."""
    tried, grid = _search(folder, name), KINDS[name].rates
    wanted = list(grid)
    if tried.keys() >= set(grid):
        beyond = {grid[0]: [grid[0] / 2], grid[-1]: [grid[-1] * 2]}
        wanted += beyond.get(max(grid, key=tried.__getitem__), [])
    return next((lr for lr in wanted if lr not in tried), None)


def best_rate(folder: Path, name: str) -> float | None:
    tried = _search(folder, name)
    return None if _untried_rate(folder, name) else max(tried, key=tried.__getitem__)


def _measure(data: Path, kind: Kind, method: str, lr: float | None, seed: int) -> Run:
    training, choosing, test = _splits(kind.splits, data)
    settings = Settings(**kind.settings, lr=lr, seed=seed)
    if method == "random-head":
        settings, method = settings.changed(fit_head=False, target_modules="all-linear"), "gs"
        settings = settings.changed(**kind.random_head)
    if method == "loop":
        settings = settings.changed(fit_head=False, target_modules="all-linear", dropout=True)
    trainer = train_on_speech if kind.splits is speechocean else train
    trainer = train_in_trainer if method == "trainer" else trainer
    result = trainer(_resized(kind.model, kind.pixels), training, settings, method)
    scores = result.score(test)
    run = {"score": scores[kind.metric], "loss": scores["loss"]}
    if method == "lora" and seed == SEEDS[0]:
        run["choosing_score"] = result.score(choosing)[kind.metric]
    if kind.forgets:
        text = (data / "text/wikitext2-valid.txt").read_text("utf-8")
        passages = [{"text": text[i : i + 700]} for i in range(0, len(text), len(text) // 10)]
        run["wikitext_loss"] = result.score(passages)["loss"]
    return {name: round(value, 4) for name, value in run.items()} | result.figures()


@cache
def _splits(read: Callable[[Path], Splits], data: Path) -> Splits:
    return read(data)


_scratch = tempfile.TemporaryDirectory()


@cache
def _resized(model: str, pixels: int | None) -> str:
    if pixels is None:
        return model
    folder = Path(_scratch.name, model)
    folder.mkdir(parents=True)
    for name in ("config.json", "model.safetensors"):
        (folder / name).symlink_to(huggingface_hub.hf_hub_download(model, name))
    name = "preprocessor_config.json"
    processor = json.loads(Path(huggingface_hub.hf_hub_download(model, name)).read_text())
    sizes = {"size": {"shortest_edge": pixels}, "crop_size": {"height": pixels, "width": pixels}}
    (folder / name).write_text(json.dumps(processor | sizes))
    return str(folder)
