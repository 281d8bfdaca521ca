import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
import torch

# Only `hub_model` goes online, so that no other test can come to depend on the hub.
# xdist's workers inherit the line below, so what the user chose is handed on under another name.
_offline = os.environ.setdefault("GROUPSHUFFLE_TESTS_OFFLINE", os.getenv("HF_HUB_OFFLINE", "0"))
AS_STARTED = os.environ | {"HF_HUB_OFFLINE": _offline}
os.environ.setdefault("HF_HUB_OFFLINE", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores; their subprocesses inherit the setting.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def spy(monkeypatch):
    """`spy(owner, name)` returns a list of what that function returns, to show which path ran."""

    def watch(owner, name):
        results, function = [], getattr(owner, name)

        def recording(*args, **kwargs):
            results.append(result := function(*args, **kwargs))
            return result

        monkeypatch.setattr(owner, name, recording)
        return results

    return watch


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("GROUPSHUFFLE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set GROUPSHUFFLE_DATA to a folder that holds banking77/, glue/ and text/")
    return Path(folder)


FETCH = """
import sys
from huggingface_hub import snapshot_download
wanted = ["*.json", "*.txt", "*.jinja", "*.model", "*model.safetensors"]
unwanted = ["onnx/*", "openvino/*"]
print(snapshot_download(sys.argv[1], allow_patterns=wanted, ignore_patterns=unwanted))
"""


@cache
def fetch(name):
    """The model's folder in the cache and no reason, or no folder and the reason."""
    command = [sys.executable, "-c", FETCH, name]
    try:
        run = subprocess.run(command, env=AS_STARTED, capture_output=True, text=True, timeout=600)
    except subprocess.TimeoutExpired:
        return None, "no answer in ten minutes"
    if run.returncode:
        return None, run.stderr.strip().splitlines()[-1]
    folder = Path(run.stdout.splitlines()[-1])
    return (folder, None) if any(folder.rglob("*.safetensors")) else (None, "no weights are cached")


@pytest.fixture(scope="session")
def hub_model():
    """`hub_model(name)` downloads a model and returns its folder. It then loads by name too."""

    def folder_of(name):
        folder, reason = fetch(name)
        if folder is None:
            pytest.skip(f"{name} is not cached, and the hub did not give it: {reason}")
        return folder

    return folder_of


@pytest.fixture(scope="session")
def minilm_dir(hub_model):
    return hub_model("sentence-transformers/all-MiniLM-L6-v2")
