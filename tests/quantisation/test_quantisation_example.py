import json
import math
import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
import transformers
from adapter_kit import llama
from tokenizers import Regex, Tokenizer, models, pre_tokenizers

import groupshuffle as gs

ROOT = Path(__file__).parents[2]
example = SimpleNamespace(**runpy.run_path(str(ROOT / "examples" / "quantisation.py")))
TEXT = "turn, shuffle, and round to the nearest of fifteen levels.\n" * 20
TOKENS = torch.randint(1, 37, (4, 16), generator=torch.Generator().manual_seed(0))


@pytest.fixture
def model():
    return llama(attention_bias=True, tie_word_embeddings=True).requires_grad_(False)


@pytest.fixture
def command(model, tmp_path):
    letters = Tokenizer(models.WordLevel({c: i for i, c in enumerate(sorted(set(TEXT)))}, " "))
    letters.pre_tokenizer = pre_tokenizers.Split(Regex(r"[\s\S]"), "isolated")
    transformers.PreTrainedTokenizerFast(tokenizer_object=letters).save_pretrained(tmp_path)
    model.save_pretrained(tmp_path)
    (tmp_path / "text.txt").write_text(TEXT)
    places = ["--model", tmp_path, "--text", tmp_path / "text.txt", "--out", tmp_path / "out.json"]
    sizes = "--length 16 --calibration-windows 3 --test-windows 2 --steps 5 --block-size 8"
    return [*map(str, places), *sizes.split()]


def test_the_example_reports_every_method(command, tmp_path, capsys):
    example.main(command)
    results, printed = json.loads((tmp_path / "out.json").read_text()), capsys.readouterr().out
    rows = results["methods"]
    assert all(example.table_row(*row) in printed for row in rows.items())
    assert len({row["perplexity"] for row in rows.values()}) == 6
    widths = [24, 24, 24, 32] * 2
    assert rows["learned"]["parameters"] == 2 * 8 * sum(widths)
    assert rows["dense random"]["parameters"] == sum(n * n for n in widths)
    assert 0 < results["unquantised_logit_error"] < 1e-5


@pytest.mark.parametrize(
    "change, message",
    [("--test-windows 99", "too few"), ("--steps 0", "at least 1"), ("--out no/file", "exists")],
)
def test_bad_settings_stop_the_example_before_it_works(command, change, message, capsys):
    with pytest.raises(SystemExit) as stop:
        example.main([*command, *change.split()])
    printed = capsys.readouterr()
    assert message in f"{stop.value}{printed.err}" and not printed.out


def test_rotations_alone_change_nothing_and_learned_ones_round_best(model):
    groups = example.find_groups(model, TOKENS[0])
    assert [len(group) for group in groups] == [3, 1, 2, 1] * 2
    data = example.calibration_data(model, groups, TOKENS)
    methods = {"learned": [gs.learn_rotation(w, x, steps=30) for w, x in data]}
    for method in example.FIXED:
        methods[method] = [example.fixed_rotation(method, g[0].in_features, 0) for g in groups]
    original, errors = model(TOKENS).logits, {}
    for method, rotations in methods.items():
        with example.simulated(groups, rotations, torch.nn.Identity()):
            torch.testing.assert_close(model(TOKENS).logits, original, atol=1e-4, rtol=0)
        with example.simulated(groups, rotations, partial(example.quantise, bits=4)):
            errors[method] = (model(TOKENS).logits - original).norm()
        assert torch.equal(model(TOKENS).logits, original)
    assert min(errors, key=errors.get) == "learned"


def test_both_operands_are_rounded(model):
    groups, seen = example.find_groups(model, TOKENS[0]), []

    def record(layer, inputs, _):
        seen.extend([*layer.weight, *inputs[0][0]])

    rotations = [example.fixed_rotation("dense random", g[0].in_features, 0) for g in groups]
    with (
        example.simulated(groups, rotations, partial(example.quantise, bits=3)),
        example.watching([layer for group in groups for layer in group], record),
    ):
        model(TOKENS[:1, :2])
    assert max(len(row.unique()) for row in seen) == 7


@pytest.mark.parametrize("n, block, learned_block", [(576, 64, 96), (1536, 512, 96)])
def test_the_baselines_are_true_hadamard_matrices_with_our_signs(n, block, learned_block):
    start = gs.learn_rotation(torch.ones(1, n), block_size=learned_block, steps=0, seed=3)
    unsigned = gs.GSOrthogonal(n, learned_block, "O", init="hadamard")
    signs = (start.b1 * unsigned.b1).sum(1).sign().flatten()
    for method, size in (("block Hadamard", block), ("whole-width Hadamard", n)):
        rotation = example.fixed_rotation(method, n, 3)
        sizes = rotation.dense().abs()
        torch.testing.assert_close(sizes.topk(size).values, torch.full((n, size), size**-0.5))
        plain = gs.GSOrthogonal(n, rotation.block_size, "O", init="hadamard")
        assert torch.equal((rotation.b1 * plain.b1).sum(1).sign().flatten(), signs)


def test_the_manual_shows_the_stored_run():
    results = json.loads((ROOT / "examples" / "quantisation.json").read_text())
    page, rows = (ROOT / "docs" / "quantisation.md").read_text("utf-8"), results["methods"]
    assert "\n".join(example.table_row(*row) for row in rows.items()) in page
    for scale in (float, math.log):
        assert f"{example.gap_closed(rows, scale):.0%}" in page
    assert example.gap_closed(rows) >= 0.5
    defaults = vars(example.parse_arguments(["--text", __file__])) | {"threads": 1}
    assert results["settings"].items() <= defaults.items()
