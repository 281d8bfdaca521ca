"""The precision of a run: how it is chosen, said, kept and resumed."""

import dataclasses
import signal

import pytest
from tiny_models import assert_same_run, before_step, call, fail, metrics, succeed

from groupshuffle._kernels import native, native_int16
from groupshuffle.finetuning._engine.checkpoint import Checkpoint
from groupshuffle.peft._speed import linear, processor, speed_ups


@pytest.fixture(autouse=True)
def native_bfloat16(monkeypatch):
    monkeypatch.setattr(processor, "has_bfloat16", lambda: True)
    monkeypatch.setattr(native_int16, "is_fast", lambda: False)
    monkeypatch.setattr(linear, "SMALLEST_WEIGHT", 0)


@pytest.fixture
def command(llama, files, tmp_path):
    data = "--train", files / "prose.txt", "--max-length", 8, "--epochs", 1
    return lambda name: ("finetune", "--model", llama, *data, "--out", tmp_path / name)


def stop_after_two_steps(monkeypatch, arguments):
    before_step(monkeypatch, 2, lambda: signal.raise_signal(signal.SIGINT))
    assert call(*arguments).status == 130


def test_the_default_is_said_and_is_close_to_float32(command, tmp_path):
    assert "multiply in bfloat16" in succeed(*command("fast")).err
    assert "multiply in float32" in succeed(*command("exact"), "--dtype", "float32").err
    fast, exact = metrics(tmp_path / "fast"), metrics(tmp_path / "exact")
    assert (fast["recipe"]["precision"], fast["recipe"]["dtype"]) == ("bfloat16", "float32")
    assert 0 < abs(fast["loss"] / exact["loss"] - 1) < 0.01
    assert fast["history"]["before"] == exact["history"]["before"]  # Scores are in float32.
    succeed(*command("recomputed"), "--gradient-checkpointing")
    assert_same_run(tmp_path / "fast", tmp_path / "recomputed")


def test_a_run_resumes_in_its_precision_on_any_processor(command, tmp_path, monkeypatch):
    succeed(*command("whole"))
    stop_after_two_steps(monkeypatch, command("parts"))
    assert "precision was 'bfloat16'" in fail(*command("parts"), "--dtype", "float32")
    monkeypatch.setattr(processor, "has_bfloat16", lambda: False)
    monkeypatch.setattr(processor, "emulates_bfloat16", lambda: True)
    assert "only emulates bfloat16" in succeed(*command("parts")).err
    assert_same_run(tmp_path / "whole", tmp_path / "parts")
    assert "multiply in float32" in succeed(*command("new")).err


@pytest.mark.skipif(native.library is None, reason="needs the native kernels")
def test_integers_are_close_to_float32_and_resume_anywhere(command, tmp_path, monkeypatch):
    monkeypatch.setattr(processor, "has_bfloat16", lambda: False)
    monkeypatch.setattr(native_int16, "is_fast", lambda: True)
    assert "multiply in int16" in succeed(*command("whole")).err
    succeed(*command("exact"), "--dtype", "float32")
    fast, exact = metrics(tmp_path / "whole"), metrics(tmp_path / "exact")
    assert fast["history"]["train_loss"] != exact["history"]["train_loss"]
    assert fast["loss"] == pytest.approx(exact["loss"], rel=1e-3)
    assert fast["history"]["before"] == exact["history"]["before"]
    stop_after_two_steps(monkeypatch, command("parts"))
    monkeypatch.setattr(native_int16, "is_fast", lambda: False)
    succeed(*command("parts"))
    assert_same_run(tmp_path / "whole", tmp_path / "parts")


def test_a_run_from_before_the_speed_ups_goes_on_without_them(command, tmp_path, monkeypatch):
    stop_after_two_steps(monkeypatch, command("old"))
    checkpoint = Checkpoint(tmp_path / "old/checkpoint.safetensors", {})
    settings = checkpoint.stored_settings()
    for name in ("precision", "speed_ups"):
        del settings[name], settings["reasons"][name]
    dataclasses.replace(checkpoint, settings=settings).save(checkpoint.load())
    monkeypatch.delattr(speed_ups.SpeedUps, "applied")
    assert "resuming after step 2" in succeed(*command("old")).err
    assert metrics(tmp_path / "old")["recipe"]["precision"] == "float32"
