"""`python -m benchmarks --device`."""

import pytest
import torch

from benchmarks import measure


def test_the_clock_waits_for_the_device_around_each_contender(monkeypatch):
    events = []
    monkeypatch.setattr(torch.accelerator, "synchronize", lambda device: events.append(device.type))
    with measure.default_device(torch.device("meta")):
        measure.interleave({"work": lambda: events.append(torch.empty(0).device.type)}, 1, 0)
        assert torch.empty(0).is_meta
    assert events == ["meta", "cpu", "meta"] and torch.empty(0).is_cpu


def test_a_device_that_is_not_an_accelerator_here_is_refused():
    with pytest.raises(RuntimeError, match="accelerator"):
        measure.choose_device("meta")
