import os
import subprocess
import sys

import adapter_workers
import peft
import pytest
import torch
from adapter_kit import adapt, apart, close, llama, mlp, rotations
from adapter_workers import ENGINES, LAYOUTS, OPTIMIZERS, X, train, trained


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    ranks = [
        subprocess.Popen([sys.executable, adapter_workers.__file__, rank, folder], env=environment)
        for rank in "01"
    ]
    try:
        assert [rank.wait(timeout=500) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return folder


def results(folder, scenario):
    both = [torch.load(folder / f"rank{rank}.pt", weights_only=True)[scenario] for rank in "01"]
    for result in both:
        if isinstance(result, str):
            raise RuntimeError(result)
    return both


@pytest.mark.parametrize("rule", OPTIMIZERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("engine", ENGINES)
def test_two_processes_match_one_and_resume(engine, layout, rule, folder):
    model = adapt(mlp(), **LAYOUTS[layout])
    start = trained(model)
    train(model, OPTIMIZERS[rule](model), X)
    apart(trained(model), start)
    scenario = f"{engine}-{layout}-{rule}"
    for result in results(folder, scenario):
        assert (result["whole"] - trained(model)).abs().max() < 1e-5
        assert torch.equal(result["resumed"], result["whole"])
    close(peft.PeftModel.from_pretrained(mlp(), folder / scenario)(X), model(X))


def test_trainer_in_two_processes_matches_one(folder, tmp_path):
    expected = adapter_workers.through_trainer(tmp_path)
    for result in results(folder, "trainer"):
        assert (result - expected).abs().max() < 1e-5


@pytest.mark.parametrize("files", adapter_workers.FSDP_FILES)
def test_trainers_own_fsdp2_trains_saves_and_resumes_as_one_process(files, folder, tmp_path):
    expected = adapter_workers.through_trainer(tmp_path)
    for result in results(folder, f"trainer-{files}"):
        assert (result["whole"] - expected).abs().max() < 1e-5
        assert torch.equal(result["resumed"], result["whole"])
    saved = folder / f"trainer-{files}" / "adapter"
    close(trained(peft.PeftModel.from_pretrained(llama(num_hidden_layers=1), saved)), expected)


def test_fsdp2_with_mixed_precision_keeps_float32_blocks(folder):
    results(folder, "mixed-precision")
    model = adapt(mlp(), **LAYOUTS["overlap"])
    train(model, OPTIMIZERS["momentum"](model), X)
    loaded = peft.PeftModel.from_pretrained(mlp(), folder / "mixed-precision")
    assert max(rotation.orthogonality_error() for rotation in rotations(loaded)) < 2e-6
    close(trained(loaded), trained(model), 1e-3)


@pytest.mark.parametrize("scenario", ["fsdp1-flat", "fsdp1-views"])
def test_flattened_parameters_are_refused_with_the_way_out(scenario, folder):
    with pytest.raises(RuntimeError, match=r"Error: .*flattened.*FSDP2.*cayley"):
        results(folder, scenario)


def test_sharded_weights_are_not_merged(folder):
    with pytest.raises(RuntimeError, match=r"ValueError: nothing was merged.*sharded"):
        results(folder, "merge-shards")
