"""After a first call, nothing reads a value on the host, or touches a CPU or float64 tensor."""

import copy
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from device_kit import Watch, step
from oracle import LAYOUTS, RETRACTIONS, assert_close, case, scrambled
from torch import nn

import groupshuffle as gs
from groupshuffle._kernels import blocks, native
from groupshuffle._manifold.tangent import equations
from groupshuffle.optim import RiemannianAdam, RiemannianMuon, RiemannianSGD

OPTIMIZERS = {
    "sgd": partial(RiemannianSGD, momentum=0.9, nesterov=True),
    "adam": RiemannianAdam,
    "muon": RiemannianMuon,
}
optimizers = pytest.mark.parametrize("make", OPTIMIZERS.values(), ids=OPTIMIZERS)


def on_meta(layout, group="SO", **more):
    n, block_size, options = LAYOUTS[layout]
    return gs.GSOrthogonal(n, block_size, group, device="meta", **options, **more)


def assert_stays(model, optimizer, x):
    for watch in (nullcontext(), Watch()):
        with watch:
            optimizer.zero_grad()
            model(x).abs().sum().backward()
            optimizer.step()
    assert watch.calls and watch.faults == []


@pytest.mark.parametrize(
    ("layout", "group"),
    [*((layout, "SO") for layout in LAYOUTS), ("disjoint", "U"), ("maps-scrambled", "SU")],
)
def test_every_layout(layout, group):
    layer = on_meta(layout, group)
    dtype = torch.bfloat16 if group == "SO" else torch.complex64
    x = torch.empty(130, layer.manifold.n, dtype=dtype, device="meta")
    assert_stays(layer, RiemannianSGD(layer, 0.1, momentum=0.9), x)  # Transport uses every table.


@pytest.mark.parametrize("retraction", RETRACTIONS)
def test_every_retraction(retraction):
    layer = on_meta("share-b1", retraction=retraction)
    layer.b2.requires_grad_(False)
    assert_stays(layer, gs.optim.for_finetuning(layer), torch.empty(5, 12, device="meta"))


def test_balanced_steps():
    layer = on_meta("share-b1")
    optimizer = gs.optim.for_finetuning(layer, balance=True)
    assert_stays(layer, optimizer, torch.empty(5, 12, device="meta"))


def test_every_kind_of_layer():
    model = nn.Sequential(
        on_meta("share-b1", "SU", parametrization="cayley"),
        gs.GSDeepOrthogonal(12, 2, 3, "SU", device="meta"),
        gs.GSLinear(12, 8, device="meta", dtype=torch.complex64),
    )
    x = torch.empty(5, 12, dtype=torch.complex64, device="meta")
    assert_stays(model, RiemannianAdam(model, 0.1, capturable=True), x)


def test_compiled_layers_that_never_ran_eagerly():
    model = nn.Sequential(
        gs.GSOrthogonal(22, 2, share="both", device="meta"),
        gs.GSOrthogonal(22, 2, share="b1", **scrambled(22, 0), device="meta"),
        gs.GSLinear(22, 22, device="meta"),
    )
    graphs = []
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    for _ in range(2):
        compiled(torch.empty(5, 22, device="meta"))
    (graph,) = graphs
    values = [node.meta.get("example_value") for node in graph.graph.nodes]
    assert {value.device.type for value in values if isinstance(value, torch.Tensor)} == {"meta"}


@pytest.fixture
def without_tables(monkeypatch):
    monkeypatch.setattr(equations, "_LARGEST_SYSTEM", 0)
    equations.normal_equations.cache_clear()
    yield
    equations.normal_equations.cache_clear()


@pytest.mark.parametrize("group", ["SO", "SU"])
@pytest.mark.parametrize("layout", ["overlap", "share-both-uneven", "maps-scrambled"])
def test_conjugate_gradients_that_cannot_look(layout, group, without_tables):
    oracle, single = case(layout, group), torch.complex64 if group == "SU" else torch.float32
    M = oracle.manifold()
    there, here = (
        equations.normal_equations(M.layout, group == "SU", torch.device(device), torch.float32)
        for device in ("meta", "cpu")
    )
    brief = copy.copy(there)
    brief.rounds = 2  # Meta operators are slow, and all rounds are alike.
    with Watch() as watch:
        brief.solve(torch.empty(there.size, dtype=single, device="meta"))
    assert watch.faults == []
    x, Z = M.random(oracle.dtype), oracle.ambient()
    for here.rounds in (there.rounds, 10 * there.rounds):  # Too many must do no harm.
        v = M.project([part.to(single) for part in x], Z.to(single))
        assert_close([part.to(oracle.dtype) for part in v], oracle.project(x, Z), 2e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("norm", [1e-6, 1.0, 200.0])
def test_the_exponential_from_products(norm, dtype):
    generator = blocks.skew(torch.randn(5, 6, 6, dtype=dtype))
    generator *= norm / blocks.frobenius(generator)
    actual = blocks._exp_by_products(generator, blocks.longest_step(dtype)).cdouble()
    angles, axes = torch.linalg.eigh(generator.cdouble() / 1j)
    expected = axes * torch.exp(1j * angles)[:, None] @ axes.mH
    assert_close(actual, expected, 8 * max(norm, 1) * torch.finfo(dtype).eps)


def mixed_model():
    model = nn.Sequential(case("share-b1-overlap").layer(), nn.Linear(12, 2).double())
    model.phases = nn.Parameter(torch.randn(3, dtype=torch.complex128))
    return model


@optimizers
def test_a_capturable_step_is_the_same_operators_on_the_same_tensors(make):
    model = mixed_model().to("meta")
    rates = {name: torch.tensor(0.1, device="meta") for name in ("lr", "euclidean_lr")}
    optimizer = make(model, **rates, weight_decay=0.1, max_angle=1.0, capturable=True)
    step(model, optimizer, 0)
    held = [tensor for state in optimizer.state.values() for tensor in state.values()]
    with Watch() as second:
        optimizer.step()
    with Watch() as third:
        optimizer.step()
    assert second.calls == third.calls
    now = [tensor for state in optimizer.state.values() for tensor in state.values()]
    assert all(a is b and a.is_meta for a, b in zip(held, now, strict=True))


@optimizers
@pytest.mark.parametrize("library", [native.library, None])
def test_capturable_changes_no_result_and_takes_over_other_state(make, library, monkeypatch):
    monkeypatch.setattr(native, "library", library)
    model = mixed_model()
    plain = make(model, 0.125, weight_decay=0.1)
    step(model, plain, 0)
    twin = copy.deepcopy(model)
    capturable = make(twin, 1.0, capturable=True)
    capturable.load_state_dict(copy.deepcopy(plain.state_dict()))
    assert "capturable" not in plain.param_groups[0] and capturable.param_groups[0]["capturable"]
    for seed, lr in enumerate((0.25, 0.5, 0.0), 1):
        before = twin[0].b1.clone()
        plain.param_groups[0]["lr"], capturable.param_groups[0]["lr"] = (
            lr,
            torch.tensor(lr).double(),
        )
        step(model, plain, seed)
        step(twin, capturable, seed)
        assert_close(twin.parameters(), model.parameters())
    assert torch.equal(twin[0].b1, before)


def test_capture_without_capturable_is_refused(monkeypatch):
    model = mixed_model().to("meta")
    module = SimpleNamespace(is_current_stream_capturing=lambda: True)
    monkeypatch.setattr(torch, "meta", module, raising=False)
    with pytest.raises(RuntimeError, match="RiemannianMuon with capturable=True"):
        step(model, gs.optim.for_finetuning(model), 0)
