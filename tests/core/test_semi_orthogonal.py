"""What is special to GSSemiOrthogonal. test_all_layers.py has the rest."""

from pathlib import Path

import pytest
import torch
from device_kit import Watch
from oracle import Oracle, assert_close
from torch import nn

import groupshuffle as gs
from benchmarks.semi_orthogonal import degrees_of_freedom
from groupshuffle._modules.semi_orthogonal import dense_block_size

SHAPES = [(1, 1), (2, 1), (1, 7), (13, 13), (23, 7), (7, 23), (24, 24), (32, 3), (10, 48)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(("inputs", "outputs"), SHAPES)
def test_any_shape_is_a_dense_part_of_a_gs_matrix(inputs, outputs, dtype):
    layer = gs.GSSemiOrthogonal(inputs, outputs, dtype=dtype)
    A = Oracle(layer.n, layer.block_size, layer.group).dense(layer.point)
    W = A[:outputs] if outputs <= inputs else A.mH[:, :inputs]
    x = torch.randn(2, 3, inputs, dtype=dtype)
    assert_close(layer.weight, W)
    assert_close(layer(x), x @ W.T + layer.bias)
    assert_close(torch.linalg.svdvals(W), torch.ones(min(inputs, outputs)).double())
    assert (W != 0).all() and layer.weight.is_contiguous()
    assert 0 < layer.bias.abs().max() < (2 / inputs) ** 0.5


def test_the_default_blocks_join_every_input_to_every_output():
    for n in [*range(1, 70), 97, 101, 122, 143, 194]:
        sizes = gs.GSManifold(n, dense_block_size(n)).block_size
        oracle = Oracle(n, sizes)
        assert (oracle.dense([torch.ones(shape) for shape in oracle.shapes]) > 0).all(), n
        assert sum(shape[-1] for shape in oracle.shapes) <= 2.5 * n**0.5 + 2
    stored = {97: 11, 512: (16, 32), 576: (24, 24), 768: (24, 32), 1024: (32, 32), 2038: 46}
    assert {n: dense_block_size(n) for n in stored} == stored


@pytest.mark.parametrize(("inputs", "outputs"), [(16, 16), (16, 4), (16, 8), (8, 16)])
def test_the_benchmark_counts_the_degrees_of_freedom(inputs, outputs):
    layer = gs.GSSemiOrthogonal(inputs, outputs, False, dtype=torch.float64)
    own, eye = dict(layer.named_parameters()), torch.eye(inputs).double()
    parts = torch.func.jacrev(lambda p: torch.func.functional_call(layer, p, eye).flatten())(own)
    jacobian = torch.cat([part.flatten(1) for part in parts.values()], 1)
    assert torch.linalg.matrix_rank(jacobian) == degrees_of_freedom(layer)


@pytest.mark.parametrize("shape", [(256, 64), (64, 256), (251, 64)])
def test_a_step_stays_on_the_device_and_forms_no_weight(shape):
    linear = gs.orthogonal(nn.Linear(*shape, device="meta"))
    for layer in (gs.GSSemiOrthogonal(*shape, device="meta"), linear):
        x = torch.empty(3, shape[0], device="meta")
        layer(x)
        with Watch() as watch:
            layer(x).sum().backward()
        sizes = [s.numel() for _, call in watch.calls for s in call if isinstance(s, torch.Size)]
        assert watch.faults == [] and max(sizes) < 256 * 64 / 2


def test_it_stands_in_for_linear_layers_whose_weights_are_read():
    model = nn.TransformerEncoderLayer(12, 2, 20, dropout=0.0, batch_first=True)
    model.linear1, model.linear2 = gs.GSSemiOrthogonal(12, 20), gs.GSSemiOrthogonal(20, 12)
    model.self_attn.out_proj = gs.GSSemiOrthogonal(12, 12)
    x = torch.randn(2, 5, 12)
    expected = model(x)
    with torch.no_grad():  # torch's fused path
        assert_close(model.eval()(x), expected, 1e-5)
        assert_close(model.bfloat16()(x.bfloat16()).float(), expected, 0.1)


def test_the_weight_has_the_dtype_of_the_module_and_the_blocks_stay_exact():
    layer = gs.GSSemiOrthogonal(12, 5, dtype=torch.bfloat16)
    exact = layer.dense().detach()
    assert layer.weight.dtype == layer.bias.dtype == layer.cpu().weight.dtype == torch.bfloat16
    assert layer.half().weight.dtype == torch.float16
    assert_close(layer.float().weight, exact, 0)
    assert layer.double().weight.dtype == torch.float64


def test_a_state_of_other_widths_is_refused_although_its_blocks_fit():
    state = gs.GSSemiOrthogonal(16, 4, False).state_dict()
    for shape in ((4, 16), (16, 8), (16, 16)):
        with pytest.raises(RuntimeError, match="widths"):
            gs.GSSemiOrthogonal(*shape, False).load_state_dict(dict(state))


def stored_model():
    return nn.Sequential(
        gs.GSSemiOrthogonal(6, 13),
        gs.GSSemiOrthogonal(13, 8, parametrization="riemannian"),
        gs.orthogonal(nn.Linear(8, 6), chunks=2),
    )


def test_a_stored_state_keeps_its_meaning():
    path = Path(__file__).parents[1] / "fixtures" / "semi_orthogonal_v2.pt"
    stored, model = torch.load(path, weights_only=True), stored_model()
    model.load_state_dict(stored["state"])
    assert_close(model(torch.eye(6)), stored["output"], 1e-6)


def test_bad_arguments():
    with pytest.raises(TypeError, match="block_size is a keyword"):
        gs.GSSemiOrthogonal(8, 8, 4)
    with pytest.raises(ValueError, match="out_features"):
        gs.GSSemiOrthogonal(8, 0)
    with pytest.raises(TypeError, match="dtype"):
        gs.GSSemiOrthogonal(8, 8, dtype=torch.int64)
    with pytest.raises(ValueError, match="size 4"):
        gs.GSSemiOrthogonal(4, 8)(torch.randn(8))
    with pytest.raises(ValueError, match="rectangular"):
        gs.GSMatrix.from_layer(gs.GSSemiOrthogonal(4, 8))
    square = gs.GSSemiOrthogonal(6, 6)
    assert_close(gs.GSMatrix.from_layer(square).dense(), square.weight, 1e-6)
