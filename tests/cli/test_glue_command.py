import json
import math
import shutil
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from tiny_models import fail, save_model, sentences, succeed

from groupshuffle._paper import glue, glue_methods
from groupshuffle._paper.glue_presets import METHOD_NAMES, PRESETS, Protocol
from groupshuffle._paper.glue_report import write_report
from groupshuffle._paper.glue_runs import Runner, has_collapsed
from groupshuffle.finetuning._engine.batches import Passes
from groupshuffle.finetuning._engine.loop import History
from groupshuffle.finetuning._engine.processes import Process
from groupshuffle.finetuning._runs.files import read_json, write_json

# The header and one row of each task's files; A and B are texts, and Y is the label.
LAYOUTS = {
    "MNLI": (
        "index\tgenre\tsentence1\tsentence2\tlabel1\tgold_label",
        "{i}\tx\t{A}\t{B}\t{Y}\t{Y}",
    ),
    "SST-2": ("sentence\tlabel", "{B}\t{Y}"),
    "CoLA": ("", "gj04\t{Y}\t\t{B}"),
    "QQP": ("id\tqid1\tqid2\tquestion1\tquestion2\tis_duplicate", "{i}\t1\t2\t{A}\t{B}\t{Y}"),
    "QNLI": ("index\tquestion\tsentence\tlabel", "{i}\t{A}\t{B}\t{Y}"),
    "RTE": ("index\tsentence1\tsentence2\tlabel", "{i}\t{A}\t{B}\t{Y}"),
    "MRPC": ("\ufeffQuality\t#1 ID\t#2 ID\t#1 String\t#2 String", '{Y}\t1\t2\t" {A}\t{B}'),
    "STS-B": ("index\tsentence1\tsentence2\tscore", "{i}\t{A}\t{B}\t{Y}.500"),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("glue")
    for task, (header, row) in LAYOUTS.items():
        (folder / task).mkdir()
        for name, count in (("train", 60), ("dev_matched" if task == "MNLI" else "dev", 12)):
            rows = [
                row.format(
                    i=i, A="a film", B=text, Y=word if task == "MNLI" else int(word == "good")
                )
                for i, (text, word) in enumerate(sentences(count, seed=count))
            ]
            (folder / task / f"{name}.tsv").write_text("\n".join([header, *rows]), "utf-8")
    return folder


@pytest.fixture(scope="module")
def roberta(tmp_path_factory):
    """Its width takes every block size of the paper."""
    return save_model(
        tmp_path_factory.mktemp("roberta"),
        "RobertaForMaskedLM",
        hidden_size=96,
        initializer_range=0.05,
    )


def results(out):
    return [read_json(path) for path in sorted(out.glob("runs/*.json"))]


def planned(protocol, model, data, out):
    runner = Runner(protocol, str(model), data, Process(torch.device("cpu")))
    return runner, glue.plan_cells(runner, out)


def test_every_method_learns_with_about_the_same_parameter_count(roberta, data, tmp_path):
    grids = [f"{name}={method.grid[1]}" for name, method in glue_methods.METHODS.items()]
    flags = "--tasks", "stsb", "--seeds", 0, "--epochs", 3, "--batch-size", 8, "--block-sizes", 8
    flags += "--methods", *glue_methods.METHODS
    succeed("glue", "--model", roberta, "--data", data, "--out", tmp_path, *flags, "--grid", *grids)
    runs = {result["settings"]["method"]: result for result in results(tmp_path)}
    assert set(runs) == set(glue_methods.METHODS) > set(METHOD_NAMES)
    head = 96 * 96 + 96 + 96 + 1
    for result in runs.values():
        assert result["parameters"] - head == pytest.approx(5 * (2 * 96 * 8 + 96), rel=0.25)
        assert result["dev"]["pearson"] > 0.5
        assert result["cpu_seconds"] > 0 and result["wall_seconds"] > 0
    assert len({result["history"]["train_loss"][-1] for result in runs.values()}) == len(runs)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    assert {len(method.grid) for method in glue_methods.METHODS.values()} == {3}


def test_no_run_is_repeated_when_the_search_grows(bert, data, tmp_path):
    common = "glue", "--model", bert, "--data", data, "--out", tmp_path, "--tasks", "RTE"
    common += "--methods", "gs", "--epochs", 1, "--seeds", 0, 1
    assert "0 of 3 rates" in succeed(*common, "--report-only").out
    assert succeed(*common, "--grid", "gs=0.01,0.02").err.count("epoch 1 of") == 3
    again = succeed(*common, "--grid", "gs=0.01,0.02")
    assert "epoch 1 of" not in again.err
    assert again.out == (tmp_path / "results.md").read_text("utf-8")
    assert (
        succeed(*common, "--grid", "gs=0.01,0.02", "--seeds", 0, 1, 2).err.count("epoch 1 of") == 1
    )
    assert "unknown method 'lorra'" in fail(*common, "--grid", "lorra=1")


def test_without_dropout_the_first_loss_is_the_untrained_models(bert, data, tmp_path):
    def training_and_evaluation_loss(dropout):
        protocol = Protocol(tasks=("RTE",), methods=("gs",), epochs=1, max_rows=8, dropout=dropout)
        runner, (cell,) = planned(protocol, bert, data, tmp_path)
        run, task = cell.missing()[0], runner.tasks["RTE"]
        model = runner._model(run, task.task)
        untrained = task.task.evaluate(model, task.train, Passes(runner.process, 8))
        glue.run_next(runner, [cell])
        return read_json(cell.path(run))["history"]["train_loss"][0], untrained["loss"]

    assert math.isclose(*training_and_evaluation_loss(dropout=False), rel_tol=1e-6)
    assert not math.isclose(*training_and_evaluation_loss(dropout=True), rel_tol=1e-6)
    assert len(results(tmp_path)) == 2


def test_gradients_are_clipped_unless_the_norm_is_zero(bert, data, tmp_path):
    common = "glue", "--model", bert, "--data", data, "--out", tmp_path, "--tasks", "RTE"
    common += "--methods", "cayley-sgd", "--grid", "cayley-sgd=1", "--epochs", 1, "--seeds", 0
    for flags in ((), ("--max-grad-norm", 0), ("--max-grad-norm", 1e-3)):
        succeed(*common, *flags)
    losses = {r["settings"]["max_grad_norm"]: r["history"]["train_loss"] for r in results(tmp_path)}
    assert set(losses) == {1.0, None, 1e-3}
    assert losses[1e-3][0] == losses[None][0] and losses[1e-3][1] != losses[None][1]


def test_either_side_trains_and_dev_is_scored_after_each_epoch(bert, data, tmp_path):
    common = "glue", "--model", bert, "--data", data, "--out", tmp_path, "--tasks", "STS-B"
    common += "--methods", "gs", "--grid", "gs=0.02", "--epochs", 3, "--seeds", 0
    succeed(*common)
    report = succeed(*common, "--side", "input").out
    runs = {result["settings"]["adapter"].get("side"): result for result in results(tmp_path)}
    assert runs[None]["history"]["train_loss"] != runs["input"]["history"]["train_loss"]
    on_dev = [evaluation["dev"] for evaluation in runs["input"]["history"]["evaluations"]]
    assert len(set(on_dev)) == 3 and on_dev[-1] == runs["input"]["dev"]["pearson"]
    details = next(line for line in report.splitlines() if line.startswith("| STS-B"))
    cells = [cell.strip() for cell in details.split("|")]
    assert cells[2].endswith("side=input") and cells[5] == f"{100 * max(on_dev):.2f}"


def test_a_run_that_another_process_holds_is_passed_over(bert, data, tmp_path):
    protocol = Protocol(tasks=("RTE",), methods=("lora",), epochs=1)
    runner, (cell,) = planned(protocol, bert, data, tmp_path)
    first, second, third = cell.missing()
    with filelock.FileLock(tmp_path / "runs" / ".locks" / cell.path(first).stem):
        assert glue.run_next(runner, [cell])
    assert cell.missing() == [first, third]
    assert cell.path(second).exists()


def test_the_rate_is_chosen_on_held_out_rows_and_faults_are_flagged(tmp_path):
    fixture = read_json(Path(__file__).parents[1] / "fixtures" / "glue_v1" / "run.json")
    settings = {k: v for k, v in fixture["settings"].items() if k not in ("lr", "seed")}
    cell = glue.Cell(settings, (1.0, 2.0, 3.0), (0, 1), tmp_path)

    def store(lr, seed, holdout, dev, collapsed=False):
        scores = {"holdout": {"accuracy": holdout, "loss": 1}, "dev": {"accuracy": dev}}
        run = cell.run(lr, seed)
        write_json(cell.path(run), fixture | scores | {"settings": run, "collapsed": collapsed})

    store(1.0, 0, holdout=0.6, dev=0.99)
    store(2.0, 0, holdout=0.7, dev=0.98)
    assert cell.missing() == [cell.run(3.0, 0)]
    store(3.0, 0, holdout=0.8, dev=0.70)
    assert cell.missing() == [cell.run(3.0, 1)]
    store(3.0, 1, holdout=0.5, dev=0.50, collapsed=True)
    assert cell.missing() == [cell.run(2.0, 1)]
    store(2.0, 1, holdout=0.7, dev=0.96)
    report = write_report([cell], tmp_path)
    assert "97.00 ± 1.41 !" in report
    assert "a later seed collapsed at 3, so the rate is 2" in report

    for lr in (1.0, 2.0):  # with no stable rate left, the collapse counts
        store(lr, 1, holdout=0.5, dev=0.50, collapsed=True)
    report = write_report([cell], tmp_path)
    assert "60.00 ± 14.14 !" in report
    assert "the best rate, 3, is the highest of its grid" in report
    assert "collapsed with seed 1" in report


@pytest.mark.parametrize(
    ("loss", "matthews", "collapsed"),
    [(0.4, 0.3, False), (0.4, 0.0, True), (0.69, 0.05, True), (float("nan"), 0.3, True)],
)
def test_collapse_means_no_better_than_one_answer(loss, matthews, collapsed):
    balanced = np.array([0, 1] * 5)
    holdout = {"loss": 0.5, "matthews": matthews}
    assert has_collapsed(History([0.7, loss]), holdout, balanced) is collapsed


@pytest.mark.parametrize(("name", "cells"), [("paper-optimisers", 8 * 5), ("paper-blocks", 4 * 20)])
def test_the_presets_plan_every_cell_of_the_papers_tables(roberta, data, tmp_path, name, cells):
    _, plan = planned(PRESETS[name], roberta, data, tmp_path)
    assert len(plan) == cells
    for cell in plan:
        assert (cell.grid[0], len(cell.grid)) == (
            1e-3 if "sgd" in cell.settings["method"] else 1e-4,
            6,
        )
        assert (cell.settings["euclidean_lr"], cell.settings["max_grad_norm"]) == (1e-4, None)
        assert cell.settings["adapter"].get("retraction", "newton-schulz") == "newton-schulz"


@pytest.mark.parametrize(
    ("flags", "runs"),
    [
        (("paper-optimisers", "--methods", "cayley-sgd-l2", "cayley-adam-l2"), 16),
        (("paper-blocks", "--tasks", "MRPC"), 20),
    ],
)
def test_the_presets_run_on_a_tiny_roberta(roberta, data, tmp_path, flags, runs):
    grids = "--grid", "riemannian-sgd=0.01", "cayley-sgd-l2=0.01", "cayley-adam-l2=0.001"
    short = "--epochs", 1, "--seeds", 0, "--max-rows", 8, *grids
    succeed(
        "glue", "--model", roberta, "--data", data, "--out", tmp_path, *short, "--preset", *flags
    )
    assert [0 < result["dev"]["loss"] < 50 for result in results(tmp_path)] == [True] * runs


def test_changed_data_is_not_mistaken_for_finished_runs(bert, data, tmp_path):
    protocol = Protocol(tasks=("RTE",), methods=("gs",))
    copy = shutil.copytree(data, tmp_path / "copy")
    before = json.dumps(planned(protocol, bert, data, tmp_path)[1][0].settings)
    assert json.dumps(planned(protocol, bert, copy, tmp_path)[1][0].settings) == before
    path = copy / "RTE" / "dev.tsv"
    path.write_text(path.read_text().replace("good", "fine", 1))
    assert json.dumps(planned(protocol, bert, copy, tmp_path)[1][0].settings) != before
