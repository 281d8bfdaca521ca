"""What every layer must do. A new class of layer needs a case here."""

import copy
import io
import pickle
import sys
import threading
from dataclasses import dataclass, field

import pytest
import torch
from oracle import assert_close, permutation_matrix, shuffled
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.func import functional_call, functionalize, jacrev, jvp, stack_module_state, vmap
from torch.nn.utils import parametrize, prune

import groupshuffle as gs
from groupshuffle._modules.base import ChainLayer

N = 12
FIRST, SECOND, INNER, OTHER = (shuffled(N, seed) for seed in range(4))
ENDS = {"perm_in": FIRST, "perm_out": SECOND}
TWO, THREE = {"permutation": INNER, **ENDS}, {"permutations": [INNER, OTHER], **ENDS}
CAYLEY = {"parametrization": "cayley"}


@dataclass
class Case:
    """`wiring` holds every permutation, and can be left out for the defaults."""

    kind: type
    arguments: tuple
    wiring: dict
    options: dict = field(default_factory=dict)

    @property
    def dtype(self):
        return torch.complex128 if "U" in self.options.get("group", "") else torch.float64

    @property
    def shape(self):
        return self.arguments[::-1] if self.kind is gs.GSSemiOrthogonal else (N, N)

    def usual(self, kind=None, **more):
        return (kind or self.kind)(*self.arguments, **{"dtype": self.dtype, **self.options, **more})

    def build(self, kind=None, **more):
        return self.usual(kind, **self.wiring | more)

    def trained(self, kind=None, **more):
        layer = self.build(kind, init="random", **more)
        if self.options.get("parametrization") == "cayley":
            with torch.no_grad():
                for name in layer._names:
                    getattr(layer, name).normal_(std=0.3)
        if self.kind is gs.GSInvertible:  # Its starts are orthogonal.
            layer.set_point([b * (1 + torch.rand_like(b) / 2) for b in layer.point])
        return layer

    def input(self, *shape):
        return torch.randn(*shape, self.shape[1], dtype=self.dtype)

    def matrix(self, point):
        inner = self.wiring.get("permutations") or [self.wiring["permutation"]]
        ties = self.options.get("share", [None] * len(point))
        matrix = permutation_matrix(FIRST, self.dtype)
        for blocks, tie, sigma in zip(point, ties, [*inner, SECOND], strict=True):
            blocks = blocks if tie is None else blocks[tie]
            if sum(map(len, blocks)) > N:  # padded
                blocks = [b[:n, :n] for b, n in zip(blocks, self.arguments[1][0], strict=True)]
            factor = torch.block_diag(*blocks)
            matrix = permutation_matrix(sigma, self.dtype) @ factor @ matrix
        rows, columns = self.shape
        return matrix[:rows] if columns == N else matrix.mH[:, :columns]


CASES = {
    "two": Case(gs.GSOrthogonal, (N, 4), TWO, {"share": ([0, 1, 0], None)}),
    "two-cayley": Case(gs.GSOrthogonal, (N, 4), TWO, {"group": "SU", **CAYLEY}),
    "two-unequal": Case(gs.GSOrthogonal, (N, ([4, 3, 5], [4, 3, 5])), TWO),
    "deep": Case(gs.GSDeepOrthogonal, (N, (4, 4, 2)), THREE, {"group": "U"}),
    "deep-cayley": Case(
        gs.GSDeepOrthogonal,
        (N, (4, 4, 3)),
        THREE,
        {"group": "O", "share": (None, [0, 0, 0], [0, 1, 1, 0]), **CAYLEY},
    ),
    "deep-unequal": Case(
        gs.GSDeepOrthogonal,
        (N, [[5, 2, 5]] * 3),
        THREE,
        {"group": "SU", "share": (None, None, [0, 1, 0])},
    ),
    "invertible": Case(gs.GSInvertible, (N, [[5, 2, 5]] * 2), TWO, {"share": ([0, 1, 0], None)}),
    "linear": Case(gs.GSLinear, (N, N), TWO, {"num_blocks": 3}),
    "wide": Case(
        gs.GSSemiOrthogonal, (N, 5), TWO, {"block_size": 4, "parametrization": "riemannian"}
    ),
    "tall-cayley": Case(gs.GSSemiOrthogonal, (7, N), TWO, {"block_size": 4, **CAYLEY}),
}
INITS = ("identity", "random", "hadamard")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def methods(layer):
    return [getattr(layer, name) for name in ("forward", "inverse") if hasattr(layer, name)]


def assert_same(layer, other):
    x = torch.randn(3, other.dense().shape[1], dtype=other.point[0].dtype)
    assert_close(layer(x), other(x))


def test_every_public_layer_is_on_the_base_and_has_a_case():
    public = [getattr(gs, name) for name in gs.__all__]
    layers = {item for item in public if isinstance(item, type) and issubclass(item, nn.Module)}
    assert layers == {case.kind for case in CASES.values()}
    assert all(issubclass(kind, ChainLayer) for kind in layers)


def test_acts_as_its_definition(case):
    layer, point = case.build(), case.trained().point
    layer.set_point(point)
    A, bias = case.matrix(point), getattr(layer, "bias", 0)
    assert_close(layer.factors, point)
    assert_close(layer.dense(), A)
    if case.shape == (N, N):
        assert_close(gs.GSMatrix.from_layer(layer).dense(), A)
    for x in (case.input(), case.input(1, 1), case.input(0), case.input(2, 3)):
        assert_close(layer(x), x @ A.T + bias)
        with torch.no_grad():
            assert_close(layer(x), x @ A.T + bias)
        if hasattr(layer, "inverse"):
            scale, shift = case.input(2)
            assert_close(layer.inverse(x), x @ A.inverse().T)
            assert_close(layer(x, scale, shift), x @ A.T * scale + shift)


def test_set_point_takes_its_own_factors_in_another_order_and_refuses_bad_ones(case):
    case = Case(case.kind, case.arguments, case.wiring, dict(case.options))
    case.options.pop("share", None)
    layer = case.trained()
    first, second, *rest = [blocks.detach().clone() for blocks in layer.point]
    layer.set_point((layer.point[1], layer.point[0], *rest))
    for bad in ([first], [first, second[:1], *rest], first, [first, None, *rest]):
        with pytest.raises((TypeError, ValueError), match="point"):
            layer.set_point(bad)
    assert_close(layer.point, (second, first, *rest))


@pytest.mark.parametrize("init", INITS)
def test_runs_without_memory_and_is_then_materialised(case, init):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert case.build(init=init)(case.input(5)).shape == (5, case.shape[0])
    with torch.device("meta"):
        layer, x = case.build(init=init), case.input(5)
    assert all(method(x).shape == (5, case.shape[0]) for method in methods(layer))
    assert layer.dense().shape == case.shape
    layer.to_empty(device="cpu")
    torch.manual_seed(1)
    layer.reset_parameters()
    torch.manual_seed(1)
    direct = case.build(init=init)
    assert_same(layer, direct)
    direct.load_state_dict(layer.state_dict())


def test_compiles_whole_and_exports(case):
    layer, x = case.trained(), case.input(3)

    def run(x):
        return torch.stack([method(x) for method in methods(layer)])

    torch.compiler.reset()
    results = []
    for function in (torch.compile(run, backend="aot_eager", fullgraph=True), run):
        y = function(x)
        results.append([y, *torch.autograd.grad(y.real.sin().sum(), layer.parameters())])
    assert_close(*results)
    assert_close(torch.export.export(layer, (x,)).module()(x), layer(x))
    assert_same(copy.deepcopy(layer), layer)


def test_torch_func(case):
    layers, (x, direction) = [case.trained() for _ in range(2)], case.input(2, 3)
    together = vmap(lambda *state: functional_call(layers[0], state, x))
    assert_close(together(*stack_module_state(layers)), torch.stack([layer(x) for layer in layers]))
    assert_close(vmap(layers[0])(x), layers[0](x))
    assert_close(jvp(layers[0], (x,), (direction,))[1], direction @ layers[0].dense().T)

    def loss(parameters):
        return functional_call(layers[0], parameters, x).real.sin().sum()

    own = dict(layers[0].named_parameters())
    assert_close(torch.func.grad(loss)(own).values(), torch.autograd.grad(loss(own), own.values()))


def in_inference_mode(layer, x):
    with torch.inference_mode():
        layer(x)


def on_fake_tensors(layer, x):
    with FakeTensorMode(allow_non_fake_inputs=True):
        layer(x)


FIRST_CALLS = [
    lambda layer, x: jacrev(lambda real: layer(real.to(x)).real)(x.real),
    lambda layer, x: functionalize(layer)(x),
    in_inference_mode,
    on_fake_tensors,
]


@pytest.mark.parametrize("index", range(len(FIRST_CALLS)))
def test_the_first_call_leaves_nothing_behind(case, index):
    unseen = shuffled(N, 100 + 10 * list(CASES.values()).index(case) + index)
    layer, x = case.trained(perm_in=unseen), case.input(3)
    FIRST_CALLS[index](layer, x)
    layer(x).real.sin().sum().backward()
    gs.optim.RiemannianSGD(layer, 0.1, euclidean_lr=0.1, momentum=0.9).step()
    torch.save(layer, io.BytesIO())
    assert_close(copy.deepcopy(layer)(x), x @ layer.dense().T + getattr(layer, "bias", 0))


@pytest.mark.parametrize("at_identity", [True, False])
def test_first_and_second_derivatives(case, at_identity):
    layer = case.build(init="identity") if at_identity else case.trained()
    own = dict(layer.named_parameters())

    def run(x, *values):
        return functional_call(layer, dict(zip(own, values, strict=True)), x)

    inputs = (case.input(2).requires_grad_(), *own.values())
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def assigned(case, layer):
    twin = case.build(device="meta")
    twin.load_state_dict(copy.deepcopy(layer.state_dict()), assign=True)
    return twin


def without_metadata(case, layer):
    twin = case.build(init="hadamard")
    twin.load_state_dict(dict(layer.state_dict()))
    return twin


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "clone",
    [
        lambda _, layer: copy.deepcopy(layer),
        lambda _, layer: pickle.loads(pickle.dumps(layer)),
        assigned,
        without_metadata,
    ],
)
def test_a_copy_is_the_same_and_trains_alone(case, clone):
    original = case.trained()
    before, layer = original.dense().detach(), clone(case, original)
    assert_same(layer, original)
    layer(case.input(9)).real.sin().sum().backward()
    if getattr(layer, "parametrization", None) == "riemannian":
        with pytest.raises(RuntimeError, match=r"AdamW.*RiemannianAdam.*\"cayley\""):
            torch.optim.AdamW(layer.parameters()).step()
        assert_same(layer, original)
    gs.optim.RiemannianSGD(layer.parameters(), 0.1, euclidean_lr=0.1).step()
    assert (layer.dense() - before).norm() > 0.01
    assert not hasattr(layer, "group") or layer.orthogonality_error() < 1e-12
    assert_close(original.dense(), before, 0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_no_start_is_taken_for_orphaned_blocks(case):
    for init in INITS:
        layer = case.build(init=init)
        for own in (layer, copy.deepcopy(layer)):
            gs.optim.RiemannianAdam(own.parameters(), 0.1)


def test_a_state_of_another_structure_is_refused_and_changes_nothing(case):
    state = case.trained().state_dict()
    newer, misshapen = copy.deepcopy(state), copy.deepcopy(state)
    newer._metadata[""]["version"] += 1
    last = case.build()._names[-1]
    misshapen[last] = state[last][:1]
    attempts = [(case.build(), newer, "newer groupshuffle"), (case.build(), misshapen, "shape")]
    for other in (case.usual(), case.build(perm_in=OTHER), case.build(perm_out=OTHER)):
        attempts += [(other, stored, "permutations") for stored in (state, dict(state))]
    attempts.append((case.build(), case.usual().state_dict(), "permutations"))
    for layer, stored, message in attempts:
        before = copy.deepcopy(layer)
        with pytest.raises(RuntimeError, match=message):
            layer.load_state_dict(stored)
        assert_same(layer, before)
    with pytest.warns(UserWarning, match="neither metadata nor checksum"):
        case.build().load_state_dict({k: v for k, v in state.items() if k != "checksum"})


def test_casts(case):
    single = torch.complex64 if case.dtype.is_complex else torch.float32
    layer = case.trained(dtype=single)
    before = layer.dense().detach()
    if not single.is_complex:
        halved = case.build(dtype=single)
        halved.load_state_dict({key: t.bfloat16() for key, t in layer.state_dict().items()})
        assert_close(halved.dense(), before, 0.05)
        assert layer.bfloat16()(case.input().bfloat16()).dtype == torch.bfloat16
    if case.kind is not gs.GSLinear:
        with torch.autocast("cpu"):
            assert_close(layer.half().dense(), before, 0)
    assert_close(layer.to(case.dtype).dense(), before.to(case.dtype), 0.02)


def test_a_subclass_keeps_what_it_adds_to_itself(case):
    class Extended(case.kind):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.gain, self.head = nn.Parameter(torch.full((N,), 2.0)), nn.Linear(N, 1)
            self._parameters = dict(reversed(self._parameters.items()))

    layer, point = case.build(Extended), case.trained().point
    head = layer.head.weight.clone()
    layer.reset_parameters()
    layer.set_point(point)
    assert_close(layer.point, point)
    assert (layer.gain == 2).all() and layer.head.weight.equal(head)
    layer.half()
    assert layer.gain.dtype == layer.head.weight.dtype == torch.float16


class Doubled(nn.Module):
    def forward(self, original):
        return 2 * original

    def right_inverse(self, value):
        return value / 2


def test_a_wrapped_factor_is_set_through_its_wrapper_or_not_at_all(case):
    point, name = case.trained().point, case.build()._names[0]
    layer = parametrize.register_parametrization(case.build(), name, Doubled())
    layer.set_point(point)
    assert_close(layer.dense(), case.matrix(point))
    twin = parametrize.register_parametrization(case.build(), name, Doubled())
    twin.load_state_dict(layer.state_dict())
    assert_same(twin, layer)
    one_way = parametrize.register_parametrization(case.trained(), name, nn.Identity())
    for layer in (one_way, prune.identity(case.trained(), name)):
        before = layer.dense().detach()
        with pytest.raises((ValueError, RuntimeError), match=f"cannot set {name}.*parametrization"):
            layer.set_point(point)
        assert_close(layer.dense(), before, 0)


def test_building_layers_does_not_disturb_an_optimiser_in_another_thread():
    model, layers = nn.Linear(4, 1), [gs.GSOrthogonal(4, 2) for _ in range(50)]
    builder = threading.Thread(
        target=lambda: layers.extend(case.usual() for case in [*CASES.values()] * 20)
    )
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    builder.start()
    try:
        while builder.is_alive():
            torch.optim.SGD(model.parameters(), 0.1).step()
            gs.optim.RiemannianSGD(layers[0].parameters(), 0.1).step()
    finally:
        builder.join()
        sys.setswitchinterval(interval)
    assert len(layers) == 50 + 20 * len(CASES)


def test_starts(case):
    case = Case(case.kind, case.arguments, {}, case.options)
    eye = torch.eye(*case.shape, dtype=case.dtype)
    assert_close(case.build(init="identity")(torch.eye(case.shape[1], dtype=case.dtype)), eye.T, 0)
    for options, repeats in (
        ({"init": "random"}, False),
        ({"init": "hadamard"}, True),
        ({"init": "hadamard", "random_signs": True}, False),
    ):
        layer = case.build(**options)
        first = layer.dense().detach()
        layer.set_point(layer.point)  # which checks the group
        layer.set_point(case.build(init="identity").point)
        layer.reset_parameters()
        assert layer.dense().equal(first) == repeats and (layer.dense() - eye).norm() > 1
    for options in ({"init": "flat"}, {"random_signs": True}, {"random_signs": "yes"}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            case.build(**options)
