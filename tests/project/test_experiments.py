"""The published tables are those of the stored runs, and the commands that made them still run."""

from pathlib import Path

import pytest

from experiments import classifiers, kinds, report, store

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("table", report.TABLES)
def test_the_manual_shows_the_stored_runs(table):
    assert table(store.RUNS) in (ROOT / "docs" / "figures.md").read_text("utf-8")


def test_a_rate_is_chosen_on_held_out_rows_once_all_are_tried(tmp_path):
    lowest, *others = kinds.KINDS["t5"].rates
    for rank, lr in enumerate([lowest, *others, lowest / 2]):
        assert kinds.best_rate(tmp_path, "t5") is None
        settings = {"task": "t5", "method": "lora", "lr": lr, "seed": 0}
        store.ensure(tmp_path, settings, {"choosing_score": rank, "score": -rank}.copy)
    assert kinds.best_rate(tmp_path, "t5") == lowest


def test_every_method_classifies(minilm_dir, tmp_path, monkeypatch):
    rows = [f"{word} film {i},{word}" for i in range(12) for word in ("wonderful", "terrible")]
    (tmp_path / "rows.csv").write_text("\n".join(["text,label", *rows]))
    task = classifiers.Task("films", "rows.csv", "rows.csv", 16, "rows.csv", epochs=1)
    monkeypatch.setitem(classifiers.TASKS, "films", task)
    monkeypatch.setattr(classifiers, "LORA_GRID", (1e-3,))
    classifiers.run_all(str(minilm_dir), tmp_path, tmp_path, "films", ["probe", "gs", "lora"], [0])
    scores = {run["method"]: run["score"] for run in store.find(tmp_path)}
    assert scores == {"probe": 100, "gs": 100, "lora": 100}


def test_the_papers_table_takes_the_rate_that_is_best_on_held_out_rows(tmp_path):
    for lr, held_out, dev in ((1, 0.6, [0.9, 0.9]), (2, 0.7, [0.8, 0.5]), (3, 0.5, [0.1, 0.1])):
        run = {
            "settings": {"task": "RTE", "method": "lora", "adapter": {}, "lr": lr},
            "metric": "accuracy",
            "holdout": {"accuracy": held_out},
            "parameters": 2e6,
            "history": {"evaluations": [{"dev": score} for score in dev]},
        }
        store.ensure(tmp_path / "paper/glue/runs", {"name": lr}, run.copy)
    assert report.paper_table(tmp_path).endswith(
        "| LoRA, r = 7 | 2.00M |  |  | 50.0 (80.0) |  |  |"
    )
