"""Checking the derivatives of a function of tensors against finite differences, in every mode."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jvp


def flatten(result):
    parts = [result] if isinstance(result, torch.Tensor) else result
    parts = [
        torch.cat([p.real.flatten(), p.imag.flatten()]) if p.is_complex() else p for p in parts
    ]
    return torch.cat([part.flatten() for part in parts])


def along_a_line(function, inputs):
    """A random scalar of `function`, as the inputs move along a random line in every entry."""
    inputs = [part.detach() for part in inputs]
    directions = [torch.randn_like(part) / part.numel() ** 0.5 for part in inputs]
    weights = None

    def scalar(s):
        nonlocal weights
        moved = (part + s * way for part, way in zip(inputs, directions, strict=True))
        result = flatten(function(*moved))
        weights = torch.randn_like(result) if weights is None else weights
        return result @ weights + s * s  # So that the slope of a linear function has a graph too.

    return scalar, scalar(torch.zeros((), dtype=torch.float64))


def backward(f):
    def derivative(s):
        s = s if s.requires_grad else s.clone().requires_grad_()
        return torch.autograd.grad(f(s), s, create_graph=True, materialize_grads=True)[0]

    return derivative


def dual(f):
    def derivative(s):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(f(forward_ad.make_dual(s, torch.ones_like(s)))).tangent

    return derivative


def forward(f):
    return lambda s: jvp(f, (s,), (torch.ones_like(s),))[1]


FIRST = (backward, dual, grad, forward)
SECOND = ((backward, backward), (grad, grad), (forward, grad), (grad, forward), (forward, forward))


def assert_differentiable(function, inputs, first=FIRST, second=SECOND):
    scalar, here = along_a_line(function, inputs)
    zero, h = torch.zeros((), dtype=torch.float64), 3e-4
    ahead, behind = scalar(zero + h), scalar(zero - h)
    slope, curvature = (ahead - behind) / (2 * h), (ahead - 2 * here + behind) / h**2
    for mode in first:
        torch.testing.assert_close(mode(scalar)(zero), slope, atol=1e-5, rtol=1e-5)
    for outer, inner in second:
        torch.testing.assert_close(outer(inner(scalar))(zero), curvature, atol=1e-4, rtol=1e-4)


def assert_refuses(function, inputs, modes=FIRST):
    scalar, _ = along_a_line(function, inputs)
    for mode in modes:
        with pytest.raises(RuntimeError, match="cannot be differentiated"):
            mode(scalar)(torch.zeros((), dtype=torch.float64))
