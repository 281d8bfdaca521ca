"""Interleaved timing, memory and operator counts, and tables."""

import gc
import random
import statistics
import time
from contextlib import contextmanager

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import groupshuffle as gs
from groupshuffle._kernels import native


class Samples(list):
    """One number a round. Arithmetic is round by round, which cancels the machine's drift."""

    @property
    def median(self):
        return statistics.median(self)

    def __truediv__(self, other):
        return Samples(a / b for a, b in zip(self, other, strict=True))

    def __sub__(self, other):
        return Samples(a - b for a, b in zip(self, other, strict=True))

    def __str__(self):
        if len(self) < 2:
            return number(self.median)
        low, _, high = statistics.quantiles(self, n=4, method="inclusive")
        return f"{number(self.median)} ± {number((high - low) / 2, like=self.median)}"


def number(value, like=None):
    size = abs(value if like is None else like)
    return f"{value:.{0 if size >= 100 else 1 if size >= 10 else 2 if size >= 0.1 else 3}f}"


def choose_device(name):
    """The named device, made current if it is an accelerator."""
    device = torch.device(name)
    if device.type == "cpu":
        return device
    if not torch.accelerator.is_available():
        raise RuntimeError("torch finds no accelerator; use cpu")
    kind = torch.accelerator.current_accelerator().type
    if device.type != kind:
        raise RuntimeError(f"this machine's accelerator is {kind}")
    if device.index is not None:
        torch.accelerator.set_device_index(device.index)
    return device


@contextmanager
def default_device(device):
    """The rows build on the default device. Having one slows every operator, so None unsets it."""
    before = torch.get_default_device()
    torch.set_default_device(None if device is None or device.type == "cpu" else device)
    try:
        yield before
    finally:
        torch.set_default_device(None if before.type == "cpu" else before)


def clock(device):
    """The time in milliseconds, once the device has done all that it was given."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter() * 1e3


def interleave(contenders, repeats, warm_ups=2):
    """Milliseconds for each of the named functions. Each round calls all, in a new order."""
    samples = {name: Samples() for name in contenders}
    order, rng = list(contenders), random.Random(0)
    gc.collect()
    gc.disable()
    try:
        with default_device(None) as device:
            for round_number in range(-warm_ups, repeats):
                rng.shuffle(order)
                for name in order:
                    start = clock(device)
                    contenders[name]()
                    if round_number >= 0:
                        samples[name].append(clock(device) - start)
    finally:
        gc.enable()
    return samples


class Table:
    """Prints each row as it comes. The first row's keys are the header."""

    started = False

    def add(self, cells):
        if not self.started:
            print(f"\n| {' | '.join(cells)} |\n|{'---|' * len(cells)}")
            self.started = True
        texts = (number(cell) if isinstance(cell, float) else str(cell) for cell in cells.values())
        print(f"| {' | '.join(texts)} |", flush=True)


@contextmanager
def using(library):
    before, native.library = native.library, library
    try:
        yield
    finally:
        native.library = before


def on_torch_path(function):
    def call():
        with using(None):
            return function()

    return call


def megabytes(forward, finish):
    """What torch has allocated when `forward()` returns, and its peak through `finish(result)`."""
    if torch.get_default_device().type != "cpu":
        torch.accelerator.reset_peak_memory_stats()
        start = torch.accelerator.memory_allocated()
        result = forward()
        held = torch.accelerator.memory_allocated()
        finish(result)
        return (held - start) / 1e6, (torch.accelerator.max_memory_allocated() - start) / 1e6
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        result = forward()
        with torch.profiler.record_function("finish"):
            finish(result)
    total = held = peak = 0
    for event in sorted(profiler.profiler.kineto_results.events(), key=lambda e: e.start_ns()):
        if event.name() == "finish":
            held = total
        elif event.name() == "[memory]":
            total += event.nbytes()
            peak = max(peak, total)
    return held / 1e6, peak / 1e6


class Traffic(TorchDispatchMode):
    """Counts the operators that are not views or bare allocations, and the bytes that they move.

    Each reads its arguments once, except `out`, and writes its results once.
    """

    operators = moved = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        free = ("_unsafe_view", "empty", "profiler::")
        if not operator.is_view and not any(part in operator.name() for part in free):
            read = {key: value for key, value in (kwargs or {}).items() if key != "out"}
            touched = tree_leaves((args, read, result))
            self.operators += 1
            self.moved += sum(t.nbytes for t in touched if isinstance(t, torch.Tensor))
        return result


def traffic(function):
    with Traffic() as counted:
        function()
    return counted


def count_operators(function):
    return traffic(function).operators


def random_layer(n, block_size, dtype=torch.float32, **options):
    layer = gs.GSOrthogonal(n, block_size, dtype=dtype, **options)
    layer.set_point(layer.manifold.random(dtype=dtype))
    return layer


def forward_and_backward(function, x, parameters):
    upstream, inputs = torch.randn_like(function(x)), [x.requires_grad_(), *parameters]
    return lambda: torch.autograd.grad(function(x), inputs, upstream)
