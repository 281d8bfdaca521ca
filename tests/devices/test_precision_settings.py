"""What must be exact does not depend on TF32 or autocast, and leaves their settings alone."""

import threading

import peft
import pytest
import torch
from oracle import RETRACTIONS, assert_close, case
from torch.backends.cuda import matmul
from torch.utils._python_dispatch import TorchDispatchMode

import groupshuffle as gs
from groupshuffle._kernels import native
from groupshuffle._kernels.precision import full_precision
from groupshuffle.peft import GSConfig, fuse, set_strength

pytestmark = pytest.mark.skipif(
    not hasattr(torch.backends, "fp32_precision"), reason="needs a newer torch"
)
CPU = torch.device("cpu")


class SimulatedTF32(TorchDispatchMode):
    """Drops the last 13 bits of the operands of single-precision products, where CUDA may."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__.rstrip("_").endswith("mm") and (
            matmul.fp32_precision == "tf32" and args[-1].dtype in (torch.float32, torch.complex64)
        ):
            args = (*args[:-2], *map(self.truncated, args[-2:]))
        return func(*args, **(kwargs or {}))

    def truncated(self, tensor):
        bits = tensor.resolve_conj().resolve_neg().flatten().contiguous().view(torch.int32)
        return (bits >> 13 << 13).view(tensor.dtype).view(tensor.shape)


def reset():
    torch.set_float32_matmul_precision("highest")
    for owner in (torch.backends, matmul, torch.backends.mkldnn.matmul):
        owner.fp32_precision = "none"


@pytest.fixture(autouse=True)
def like_a_gpu(monkeypatch):
    monkeypatch.setattr(native, "library", None)
    yield
    reset()


def assert_unaffected(compute):
    """Returns what `compute` gives under TF32 and autocast, which is what it gives without."""
    results = []
    for reduced in (False, True):
        torch.manual_seed(0)
        matmul.fp32_precision = "tf32" if reduced else "ieee"
        with SimulatedTF32(), torch.autocast("cpu", enabled=reduced):
            results.append(compute())
            assert torch.is_autocast_enabled("cpu") == reduced
    assert matmul.fp32_precision == "tf32"
    torch.testing.assert_close(*results, rtol=0, atol=0)
    return results[1]


def test_the_simulation_bites():
    def square():
        with torch.autocast("cpu", enabled=False):
            return torch.randn(4, 4) @ torch.randn(4, 4)

    with pytest.raises(AssertionError, match="not equal"):
        assert_unaffected(square)


@pytest.mark.parametrize("retraction", RETRACTIONS)
@pytest.mark.parametrize("group", ["SO", "SU"])
def test_steps_and_clipping(group, retraction):
    def train():
        layer = gs.GSOrthogonal(12, 4, group, "b1", retraction=retraction)
        model = torch.nn.ModuleList([layer, gs.GSDeepOrthogonal(8, 2, 3, group)])
        norms = []
        for optimizer in (
            gs.optim.for_finetuning(model),
            gs.optim.RiemannianAdam(model, 0.1),
            gs.optim.RiemannianSGD(model, 0.1, momentum=0.9),
        ):
            for parameter in model.parameters():
                parameter.grad = torch.randn_like(parameter)
            norms.append(gs.optim.clip_grad_norm_(model, 1.0))
            optimizer.step()
        return [part.orthogonality_error() for part in model], norms, [m.dense() for m in model]

    assert max(assert_unaffected(train)[0]) < 1e-6


@pytest.mark.parametrize("group", ["SO", "SU"])
def test_the_manifold(group):
    oracle = case("uneven-overlap", group)
    M = oracle.manifold()

    def compute():
        x = M.random()
        v = M.project(x, 0.1 * torch.randn(12, 12))
        y = M.retract(x, v)
        M.check_point(y)
        return y, M.dense(y), M.embed(x, v), M.transport(x, y, v), M.exp(x, v)

    y, dense, *_ = assert_unaffected(compute)
    assert_close(dense.to(oracle.dtype), oracle.dense(y), 1e-6)


def test_loading_and_fitting():
    def compute():
        source, layer = case("overlap").layer(dtype=torch.float32), gs.GSOrthogonal(8, 4)
        layer.load_state_dict({k: v.bfloat16() for k, v in source.state_dict().items()})
        return layer.orthogonality_error(), gs.nearest(layer.dense(), 4, starts=1).dense()

    assert assert_unaffected(compute)[0] < 1e-6


class Doubled(torch.nn.Linear):
    """Merging tries such a layer out, against a tolerance."""

    def forward(self, x):
        return super().forward(2 * x)


@pytest.mark.parametrize("parametrization", ["riemannian", "cayley"])
def test_fusing_saving_and_merging(parametrization, tmp_path):
    config = {"block_size": 4, "side": "both", "parametrization": parametrization}

    def compute():
        base, fresh = (torch.nn.Sequential(Doubled(8, 16)) for _ in range(2))
        model = peft.get_peft_model(base, GSConfig(target_modules=["0"], **config))
        optimizer = gs.optim.for_finetuning(model, 0.1)
        for parameter in model.parameters():
            parameter.grad = torch.randn_like(parameter) if parameter.requires_grad else None
        optimizer.step()
        set_strength(model, 0.5)
        fuse(model, ["default"], [1.5])
        model.save_pretrained(tmp_path)
        return (
            peft.PeftModel.from_pretrained(fresh, tmp_path / "fused").merge_and_unload()[0].weight
        )

    assert_unaffected(compute)


def observe():
    readers = (
        torch.get_float32_matmul_precision,
        lambda: matmul.allow_tf32,
        lambda: matmul.fp32_precision,
        lambda: torch.backends.mkldnn.matmul.fp32_precision,
        lambda: torch.backends.cudnn.conv.fp32_precision,
    )
    for read in readers:
        try:
            yield read()
        except RuntimeError:  # torch refuses to sum up settings that disagree.
            yield None


@pytest.mark.parametrize(
    "choose",
    [
        lambda: None,
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(matmul, "allow_tf32", True),
        lambda: setattr(matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
        lambda: [setattr(owner, "fp32_precision", "tf32") for owner in (torch.backends, matmul)],
    ],
)
def test_every_way_of_setting_comes_back_even_after_an_error(choose):
    histories = []
    for interrupted in (False, True):
        reset()
        choose()
        if interrupted:
            with pytest.raises(KeyError), full_precision(CPU):
                assert list(observe())[:4] == ["highest", False, "ieee", "ieee"]
                raise KeyError
        before = list(observe())
        torch.backends.fp32_precision = "ieee"  # This shows which levels inherit.
        histories.append((before, list(observe())))
    assert histories[0] == histories[1]


def test_a_thread_that_leaves_does_not_lower_the_precision_of_another():
    entered, leave = threading.Event(), threading.Event()

    def hold():
        with full_precision(CPU):
            entered.set()
            leave.wait()

    matmul.fp32_precision = "tf32"
    thread = threading.Thread(target=hold, daemon=True)
    thread.start()
    assert entered.wait(60)
    with full_precision(CPU):
        leave.set()
        thread.join()
        assert matmul.fp32_precision == "ieee"
    assert matmul.fp32_precision == "tf32"
