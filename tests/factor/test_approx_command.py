import re

import numpy as np
import pytest
import safetensors.torch
import torch
from factor_kit import COMPLEX, REAL
from torch.testing import assert_close

import groupshuffle as gs
from groupshuffle._cli.main import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def approx(capsys, *arguments):
    assert main(["approx", *arguments]) == 0
    lines = capsys.readouterr().out.splitlines()
    return dict(re.split(r"\s{2,}", line, maxsplit=1) for line in lines)


@pytest.mark.parametrize(("group", "dtype"), [("O", REAL), ("U", COMPLEX)])
@pytest.mark.parametrize("name", ["a.npy", "a.txt"])
def test_an_orthogonal_matrix_is_recovered_saved_and_drawn(name, group, dtype, capsys, tmp_path):
    manifold = gs.GSManifold(24, (4, 6), group)
    target = manifold.dense(manifold.random(dtype))
    (np.save if name.endswith("npy") else np.savetxt)(name, target.numpy())
    report = approx(capsys, name, "--out", "f.safetensors", "--plot", "f.png")
    assert report["fit"].startswith(f"orthogonal (group {group})") and "; conv" in report["fit"]
    assert float(report["relative error"]) < 1e-12
    assert report["parameters"].startswith(f"{24 * (4 + 6)},")
    assert_close(gs.GSMatrix.load("f.safetensors").dense(), target)
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert float(approx(capsys, name, "--fit", "general")["relative error"]) < 1e-12


def test_a_weight_gets_the_general_fit_and_a_true_error(capsys):
    weight = torch.randn(12, 40).bfloat16()
    safetensors.torch.save_file({"weight": weight, "bias": torch.ones(12)}, "model.safetensors")
    report = approx(capsys, "model.safetensors", "--out", "f.safetensors")
    saved = gs.GSMatrix.load("f.safetensors")
    error = (saved.dense() - weight).norm() / weight.float().norm()
    assert report["fit"].startswith("general") and (saved.dense() != 0).all()
    assert float(report["relative error"]) == pytest.approx(float(error), rel=1e-4)
    assert report["parameters"].startswith(f"{saved.num_parameters},")


def refusal(capsys, *arguments):
    assert main(["approx", *arguments]) == 1
    captured = capsys.readouterr()
    assert not captured.out
    return captured.err.splitlines()[-1]


def test_bad_files_and_options_are_refused(capsys, tmp_path):
    np.save("wide.npy", np.ones((4, 6)))
    np.save("nan.npy", np.array([[1, 2], [np.nan, 4]]))
    np.save("cube.npy", np.ones((2, 2, 2)))
    np.save("objects.npy", np.array([[{}]]))
    np.lib.format.open_memmap("huge.npy", "w+", np.int8, (8193, 8192))
    (tmp_path / "short.npy").write_bytes((tmp_path / "wide.npy").read_bytes()[:-8])
    safetensors.torch.save_file({"q": torch.eye(2), "k": torch.eye(2)}, "two.safetensors")
    for arguments, message in {
        "wide.npy --fit orthogonal": "needs a square matrix",
        "wide.npy --block-size 4": "does not divide the 6 columns",
        "wide.npy --group O --inner 4": "--inner for --fit general",
        "wide.npy --out two.safetensors": "--overwrite",
        "wide.npy --plot missing/p.png": "does not exist",
        "nan.npy": "row 2, column 1 is nan",
        "cube.npy": "no matrix",
        "objects.npy": "no array of numbers",
        "short.npy": "cut short",
        "huge.npy": "over the limit",
        "absent.npy": "No such file",
        "model.pt": "not read",
        "two.safetensors": "--tensor: k, q",
        "two.safetensors --tensor q --out two.safetensors --overwrite": "also an input",
    }.items():
        assert message in refusal(capsys, *arguments.split())


def test_a_question_names_flags_that_answer_it(capsys, tmp_path):
    rows = [f"{2019 + i},{i % 2}.5,{i * i}.25,x{i}" for i in range(4)]
    (tmp_path / "m.csv").write_text("\n".join(["year,a,b,note", *rows]))
    assert "--skip-columns 4" in refusal(capsys, "m.csv")
    skip = ("m.csv", "--skip-columns", "note")
    assert "--row-labels or --no-row-labels" in refusal(capsys, *skip)
    assert approx(capsys, *skip, "--row-labels")["matrix"].startswith("4 x 2")
    assert approx(capsys, *skip, "--no-row-labels")["matrix"].startswith("4 x 3")
    assert approx(capsys, *skip, "1")["matrix"].startswith("4 x 2")


@pytest.mark.parametrize("fit", ["orthogonal", "general"])
def test_permutations_are_found_and_saved(fit, capsys):
    manifold = gs.GSManifold(36, 6, "O")
    ordered = manifold.dense(manifold.random(REAL))
    rows, columns = torch.randperm(36), torch.randperm(36)
    for target, flags, said in (
        (ordered[rows][:, columns], "--perm-in find --perm-out find", "the columns and the rows"),
        (ordered[:, columns], "--perm-in find", "order of the columns"),
        (ordered, "--perm-out find", "no better order"),
    ):
        np.save("m.npy", target.numpy())
        saving = ("--out", "f.safetensors", "--overwrite")
        report = approx(capsys, "m.npy", "--fit", fit, *flags.split(), *saving)
        assert float(report["relative error"]) < 1e-12 and report["permutations"].endswith(said)
        assert_close(gs.GSMatrix.load("f.safetensors").dense(), target)


def test_an_orthogonal_fit_takes_blocks_of_unequal_sizes(capsys):
    manifold = gs.GSManifold(13, 4, "O")
    np.save("m.npy", manifold.dense(manifold.random(REAL)).numpy())
    report = approx(capsys, "m.npy", "--block-size", "4")
    assert float(report["relative error"]) < 1e-12
    assert report["parameters"].startswith(f"{2 * (16 + 3 * 9)},")
    assert report["block size"].endswith("then 1 of 4 x 4 and 3 of 3 x 3")
