import pytest
import torch
from adapter_kit import adapt, close, mlp, reference

from groupshuffle._kernels.blocks import cayley_without_solver


@pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])
def test_an_unmerged_adapter_exports(parametrization):
    pytest.importorskip("onnxscript")
    from onnx.reference import ReferenceEvaluator

    model = adapt(mlp(), target_modules=["up"], parametrization=parametrization).eval()
    x = torch.randn(3, 12)
    program = torch.onnx.export(model, (x,), input_names=["x"], dynamo=True, verbose=False)
    (result,) = ReferenceEvaluator(program.model_proto).run(None, {"x": x.numpy()})
    close(torch.from_numpy(result), reference(model, mlp())(x.double()))


@pytest.mark.parametrize("norm", [0, 1e-3, 1, 100, 2e4])
def test_the_exported_cayley_transform_converges_for_large_turns(norm):
    noise = torch.randn(3, 5, 5, dtype=torch.float64)
    generator = noise - noise.mT
    generator *= norm / generator.norm(dim=(1, 2), keepdim=True)
    eye = torch.eye(5).double()
    exact = torch.linalg.inv(eye - generator / 2) @ (eye + generator / 2)
    close(cayley_without_solver(generator), exact, 1e-9)
