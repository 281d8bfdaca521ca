import re

import numpy as np
import pymanopt
import pytest
import torch
from matplotlib import pyplot
from oracle import assert_close, case
from pymanopt.tools import diagnostics

from groupshuffle.pymanopt import GroupShuffle

cases = pytest.mark.parametrize(
    ("layout", "group"),
    [
        ("disjoint", "SO"),
        ("overlap", "O"),
        ("scrambled", "U"),
        ("square", "SU"),
        ("share-b1-overlap", "SO"),
        ("maps-scrambled", "SU"),
        ("unequal-shared", "SU"),
    ],
)
pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg", "ignore:Conversion of an array")


def make_problem(oracle, f):
    np.random.seed(0)
    M = GroupShuffle(oracle.n, oracle.block_size, group=oracle.group, **oracle.options)
    cost = pymanopt.function.pytorch(M)(lambda b1, b2: f(M.manifold.dense((b1, b2))))
    return M, pymanopt.Problem(M, cost)


def wavy(oracle):
    Z = oracle.ambient()
    return lambda A: (A * Z).real.sin().sum()


def tensors(arrays):
    return [torch.from_numpy(array) for array in arrays]


@cases
def test_hessian_is_the_projected_derivative_of_the_gradient(layout, group):
    oracle = case(layout, group)
    f = wavy(oracle)
    M, problem = make_problem(oracle, f)
    x = M.random_point()
    v = M.random_tangent_vector(x)

    def dense_gradient(t):
        y = tensors(M.retraction(x, t * v))
        A = oracle.dense(y).requires_grad_()
        return oracle.embed(y, oracle.project(y, torch.autograd.grad(f(A), A)[0]))

    expected = oracle.project(tensors(x), (dense_gradient(1e-5) - dense_gradient(-1e-5)) / 2e-5)
    assert_close(tensors(problem.riemannian_hessian(x, v)), expected, 1e-7)
    assert_close(tensors(M.projection(x, M.embedding(x, v))), tensors(v))


@pytest.mark.filterwarnings("ignore:divide by zero encountered in log10")
@pytest.mark.parametrize(("layout", "group"), [("disjoint", "SO"), ("overlap", "U")])
def test_the_checks_of_pymanopt_pass(layout, group, capsys):
    oracle = case(layout, group)
    M, problem = make_problem(oracle, wavy(oracle))
    for quadratic in (False, True):
        *_, line = diagnostics.check_directional_derivative(problem, use_quadratic_model=quadratic)
        assert line[0] == pytest.approx(2 + quadratic, abs=0.05)
    diagnostics.check_gradient(problem)
    diagnostics.check_hessian(problem)
    residuals = re.findall(r"(?:close to 0:|Residual:| =) (\S+)\.\n", capsys.readouterr().out)
    assert len(residuals) == 4 and max(abs(float(value)) for value in residuals) < 1e-12
    diagnostics.check_retraction(M)
    steps, errors = pyplot.gca().lines[0].get_data()
    pyplot.close("all")
    # pymanopt's own slope is NaN if the error rounds to zero at one of its tiny steps.
    above_rounding = (steps > 5e-4) & (steps < 5e-3)
    assert np.polyfit(np.log(steps[above_rounding]), np.log(errors[above_rounding]), 1)[0] > 1.95


@cases
@pytest.mark.parametrize("solver", ["ConjugateGradient", "TrustRegions"])
def test_solvers_recover_a_target(layout, group, solver):
    oracle = case(layout, group)
    solution = oracle.manifold().random(oracle.dtype)
    target = oracle.dense(solution)
    _, problem = make_problem(oracle, lambda A: ((A - target).conj() * (A - target)).real.sum())
    start = [part.numpy() for part in oracle.manifold().retract(solution, oracle.tangent(0.8))]
    result = getattr(pymanopt.optimizers, solver)(verbosity=0).run(problem, initial_point=start)
    assert_close(oracle.dense(tensors(result.point)), target, 1e-5)
    assert result.iterations < (12 if solver == "TrustRegions" else 100)
