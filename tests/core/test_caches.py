"""Whatever the first call on a layout runs under, only plain tensors are kept."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
import torch
from oracle import Oracle, assert_close, shuffled
from torch._subclasses import FakeTensorMode
from torch.func import functionalize, jacfwd, jacrev, vmap
from torch.fx.experimental.proxy_tensor import make_fx

import groupshuffle as gs
from groupshuffle._kernels import native
from groupshuffle._manifold.tangent.equations import normal_equations

seeds = itertools.count(1000)


def unseen_layout():
    return Oracle(8, (4, 4), "SO", {"share": "b1", "perm_in": shuffled(8, next(seeds))})


def inside(context, f, Z):
    with context:
        return f(torch.ones(8, 8, dtype=Z.dtype))


class Wrapped(torch.nn.Module):
    def __init__(self, f):
        super().__init__()
        self.forward = f


FIRST_CALLS = {
    "jacrev": lambda f, Z: jacrev(f)(Z),
    "jacfwd": lambda f, Z: jacfwd(f)(Z),
    "vmap": lambda f, Z: vmap(f)(Z[None]),
    "functionalize": lambda f, Z: functionalize(f)(Z),
    "inference": lambda f, Z: inside(torch.inference_mode(), f, Z),
    "meta": lambda f, Z: inside(torch.device("meta"), f, Z),
    "fake": lambda f, Z: inside(FakeTensorMode(), f, Z),
    "make_fx": lambda f, Z: make_fx(f, tracing_mode="fake")(Z),
    "export": lambda f, Z: torch.export.export(Wrapped(f), (Z,), strict=False),
    "compile": lambda f, Z: inside(torch.inference_mode(), torch.compile(f, backend="eager"), Z),
}


def kept(value, seen):
    if isinstance(value, torch.Tensor):
        yield value
    elif id(value) not in seen:
        seen.add(id(value))
        for part in value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values():
            yield from kept(part, seen)


def assert_trains(oracle):
    layer = oracle.layer()
    x, Z = [part.detach().clone() for part in layer.point], oracle.ambient()
    (layer(torch.eye(8, dtype=Z.dtype)).T * Z).sum().backward()
    gs.optim.RiemannianSGD(layer, 0.1).step()
    expected = layer.manifold.retract(x, [-0.1 * part for part in oracle.project(x, Z)])
    assert_close(layer.point, expected)


@pytest.mark.parametrize("first_call", FIRST_CALLS.values(), ids=FIRST_CALLS)
def test_the_first_call_leaves_nothing_behind(first_call):
    if first_call is FIRST_CALLS["compile"] and torch.__version__ < "2.8":
        pytest.skip("torch 2.7 cannot compile a call that places a layout's tables")
    oracle = unseen_layout()

    def f(Z):
        M = oracle.manifold()
        x = M.identity(Z.dtype)
        return M.dense(M.transport(x, x, M.project(x, Z)))

    first_call(f, oracle.ambient())
    layout = oracle.manifold().layout
    assert "overlap" in vars(layout)
    equations = normal_equations(layout, False, torch.device("cpu"), torch.float64)
    for tensor in kept((layout, equations), set()):
        # Copies for the meta device serve it alone, as those for any other device do.
        assert native.is_plain(tensor) or (tensor.is_meta and first_call is FIRST_CALLS["meta"])
        assert not tensor.is_inference() and not tensor.requires_grad
    assert_trains(oracle)


def test_a_trace_of_a_first_call_has_the_values_of_the_constants():
    oracle = unseen_layout()
    M, Z = oracle.manifold(), oracle.ambient()
    x = M.random(Z.dtype)
    assert_close(
        make_fx(lambda *z: M.project(*z), tracing_mode="fake")(x, Z)(x, Z), oracle.project(x, Z)
    )


def test_a_permutation_made_under_a_transform_is_read():
    def f(Z):
        M = gs.GSManifold(8, 4, permutation=torch.arange(8).roll(3))
        return M.project(M.identity(), Z)

    Z = torch.randn(8, 8)
    assert_close(functionalize(f)(Z), f(Z))
    assert_close(torch.func.vjp(f, Z)[0], f(Z))


def test_threads_may_meet_at_a_first_call():
    oracle, barrier = unseen_layout(), Barrier(4)
    x, Z = gs.GSManifold(8, 4, share="b1").random(oracle.dtype), oracle.ambient()

    def work(name):
        def f(matrix):
            M = oracle.manifold()
            return M.project(M.identity(Z.dtype), matrix)

        barrier.wait()
        FIRST_CALLS[name](f, Z)
        return oracle.manifold().project(x, Z)

    with ThreadPoolExecutor(4) as pool:
        for result in pool.map(work, ["jacrev", "vmap", "inference", "functionalize"]):
            assert_close(result, oracle.project(x, Z))


def test_tensors_without_memory_are_kept_from_native_code():
    freed, escaped = torch.ones(4, 8)[1:], []
    freed.untyped_storage().resize_(0)
    functionalize(lambda x: escaped.append(x[1:]) or x)(torch.ones(4, 8))
    zeros = torch._efficientzerotensor(3, 8)
    assert [native.is_plain(tensor) for tensor in (freed, *escaped, zeros)] == [False] * 3
    assert native.is_plain(torch.ones(4, 8)[1:])
    layer = gs.GSOrthogonal(8, 4)
    layer(torch.ones(3, 8)).backward(zeros)
    assert not layer.b1.grad.any()
