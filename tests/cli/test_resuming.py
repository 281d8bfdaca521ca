import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from tiny_models import call, fail, metrics, save_model, succeed, weights

from groupshuffle._training.checkpoint import Checkpoint
from groupshuffle._training.loop import Training

SHORT = "--epochs", 2, "--batch-size", 24  # eight steps


class Killed(BaseException):
    """Ends a run with no chance to save."""


def kill():
    raise Killed


def before_step(monkeypatch, number, action):
    step, calls = Training._step, itertools.count(1)

    def watched(self, rows):
        if next(calls) == number:
            action()
        return step(self, rows)

    monkeypatch.setattr(Training, "_step", watched)


@pytest.fixture(scope="module")
def uninterrupted(finetune, tmp_path_factory):
    out = tmp_path_factory.mktemp("uninterrupted")
    succeed(*finetune(out), *SHORT)
    return out


def assert_same_run(first, second, atol=0.0):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=atol)
    histories = metrics(first)["history"], metrics(second)["history"]
    torch.testing.assert_close(*histories, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("step", "number"), [(3, signal.SIGINT), (4, signal.SIGTERM), (8, signal.SIGINT)]
)
def test_a_signal_loses_no_step(finetune, uninterrupted, tmp_path, monkeypatch, step, number):
    before_step(monkeypatch, step, lambda: signal.raise_signal(number))
    stopped = call(*finetune(tmp_path), *SHORT)
    assert stopped.status == 130
    assert f"stopped after step {step} of 8" in stopped.err
    assert "unfinished run" in fail("inspect", tmp_path)
    assert f"resuming after step {step} of 8" in succeed(*finetune(tmp_path), *SHORT).err
    assert_same_run(tmp_path, uninterrupted)


@pytest.mark.parametrize(("seconds", "kept"), [(1e-9, 6), (1e9, 4)])
def test_a_kill_goes_back_to_the_last_checkpoint(
    finetune, uninterrupted, tmp_path, monkeypatch, seconds, kept
):
    before_step(monkeypatch, 7, kill)
    with pytest.raises(Killed):
        call(*finetune(tmp_path), *SHORT, "--checkpoint-seconds", seconds)
    resumed = succeed(*finetune(tmp_path), *SHORT, "--overwrite")
    assert f"resuming after step {kept} of 8" in resumed.err
    assert_same_run(tmp_path, uninterrupted)


def test_only_the_same_run_resumes(finetune, files, tmp_path, monkeypatch):
    before_step(monkeypatch, 5, kill)
    with pytest.raises(Killed):
        call(*finetune(tmp_path), *SHORT)
    arguments = *finetune(tmp_path), *SHORT
    assert "seed was 0, not 1" in fail(*arguments, "--seed", 1)
    assert "training data" in fail(*arguments, "--train", files / "classes_dev.csv")
    (tmp_path / "checkpoint.safetensors").write_bytes(b"half a file")
    assert "damaged" in fail(*arguments)
    assert "resuming" not in succeed(*arguments, "--overwrite").err


def test_a_version_1_checkpoint_opens_and_a_newer_one_does_not(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "fixtures/run_v1/checkpoint.safetensors", tmp_path
    )
    checkpoint = Checkpoint(Path(path), {"seed": 0})
    state = checkpoint.load()
    assert state["history"]["losses"] == [0.75]
    assert state["optimizers"][0]["param_groups"][0]["betas"] == (0.9, 0.999)
    assert state["optimizers"][0]["state"][0]["step"] == 1
    assert state["parameters"]["weight"].shape == (1, 2)
    old, new = (f'"format_version":"{version}"'.encode() for version in (1, 3))
    checkpoint.path.write_bytes(checkpoint.path.read_bytes().replace(old, new))
    with pytest.raises(ValueError, match="format version 3"):
        checkpoint.load()


def test_two_processes_under_torchrun_match_one(finetune, tmp_path):
    no_dropout = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0}
    model = save_model(tmp_path / "model", "BertModel", **no_dropout)
    # 96 rows in batches of 19: the shares are unequal, and one batch leaves a process idle.
    flags = "--epochs", 2, "--batch-size", 19, "--device", "cpu"
    succeed(*finetune(tmp_path / "one", model=model), *flags)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = "--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port
    command = sys.executable, "-m", "torch.distributed.run", *launcher, "-m", "groupshuffle"
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    done = subprocess.run(
        list(map(str, (*command, *finetune(tmp_path / "two", model=model), *flags))),
        env=os.environ | {"GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("\naccuracy") == 1
    assert_same_run(tmp_path / "two", tmp_path / "one", atol=1e-5)
