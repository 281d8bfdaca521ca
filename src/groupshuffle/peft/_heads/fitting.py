"""Start a classifier or regressor from the best head for its frozen features."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from peft import PeftModel
from torch import Tensor, nn

from groupshuffle.peft._heads.layers import head_layers
from groupshuffle.peft._heads.layers import last_layer as last_layer
from groupshuffle.peft._heads.pooling import (
    HIDDEN_GAIN,
    architecture_of,
    freeze_bypassed,
    pass_through,
    pool_for,
    pooled_mean,
    require_architecture,
)
from groupshuffle.peft._heads.probe import Probe, fit_probe, mean_loss, score
from groupshuffle.peft._heads.sentence_encoders import is_mean_pooled_encoder
from groupshuffle.peft._layers.lookup import choose_adapter

Batch = Mapping[str, Any]

IGNORED = -100  # the label of a token that the loss leaves out
MOST_TOKENS = 20_000  # A tagger's head is fitted to a sample of sentences with this many labels.


@dataclass(frozen=True)
class HeadStart:
    """A pooling and the last layer that goes with it.

    `targets` are those of all rows, and for a tagger those of the tokens that it was fitted to.
    """

    pooling: str
    probe: Probe
    targets: Tensor


def fit_head(model: PeftModel, batches: Iterable[Batch] | Batch) -> None:
    """Fit the head to the frozen model, so that training starts from a linear probe's solution.

    Call it once, before building the optimiser. It costs one forward pass over the batches. The
    last layer becomes a logistic or ridge regression with a cross-validated penalty, and hidden
    layers of the head are frozen, also when the adapter is loaded again. A head that already
    does better on these rows is kept.

    If `GSConfig.pooling` is None, this sets it: to "own" for pairs of texts and where the
    architecture cannot express the mean, to "mean" for a sentence encoder whose `modules.json` says
    so, and otherwise to whichever cross-validates better.

    Args:
        model: A classifier with a GS adapter and a head that trains: of texts (task type
            "SEQ_CLS"), of tokens ("TOKEN_CLS"), or of images (`modules_to_save=["classifier"]`).
        batches: The model's inputs with their `labels`: one batch, a list, or a `DataLoader` such
            as `trainer.get_train_dataloader()`. Labels are class numbers, rows of 0 and 1 for
            several labels at once, or numbers to regress on, which should be standardised. A
            tagger has a class number for each token, or -100 to leave the token out. Its head is
            fitted to a sample of sentences with at most 20,000 labels.
    """
    if not isinstance(model, PeftModel):
        raise TypeError(f"model must be a peft.PeftModel, got {type(model).__name__}")
    config: Any = model.peft_config[choose_adapter(model, None)]
    start = plan_head(model.get_base_model(), batches, config.pooling)
    start_adapter(model, start)


def start_adapter(model: Any, start: HeadStart) -> None:
    install_head(model.get_base_model(), start)
    name = choose_adapter(model, None)
    model.peft_config[name] = model.peft_config[name]._with_fitted_head(start.pooling)
    pool_for(model.get_base_model(), model.peft_config)


def restart_head(model: Any, pooling: str) -> None:
    """Do what `start_adapter` did, but leave the last layer's values to a checkpoint."""
    last: Any = last_layer(model.get_base_model())
    nothing = torch.empty(0)
    probe = Probe(last.weight, last.bias, nothing, nothing, 0.0)
    start_adapter(model, HeadStart(pooling, probe, nothing))


def plan_head(
    model: Any, batches: Iterable[Batch] | Batch, pooling: str | None, is_trained: bool = False
) -> HeadStart:
    """Choose the pooling, unless it is given, and fit the last layer. The model is not changed.

    A head that `is_trained` also stays if it gets as many rows right, however unsure of them.
    """
    last = last_layer(model)
    if last is None:
        raise ValueError(
            "the model has no trainable head to fit; load it as a classifier, and give GSConfig "
            'task_type="SEQ_CLS" for texts, task_type="TOKEN_CLS" for tokens, or '
            'modules_to_save=["classifier"] for images'
        )
    features, labels, sentences = _features(model, last, batches, pooling)
    targets = _targets(labels, last.out_features)
    present = features.get("own")
    if len(features) > 1 and is_mean_pooled_encoder(model):
        del features["own"]
    probes = {
        name: fit_probe(values, targets, last.out_features, last.bias is not None, sentences)
        for name, values in features.items()
    }
    pooling = min(probes, key=lambda name: probes[name].loss)
    if present is not None:
        kept = _as_probe(last, present, targets)
        # A random head can beat a probe that found no signal, but not a constant by this margin.
        if kept.loss < min(probes[pooling].loss, 0.8 * _constant_loss(targets, last.out_features)):
            return HeadStart("own", kept, targets)
        if is_trained and _merit(kept, targets) >= _merit(probes[pooling], targets):
            return HeadStart("own", kept, targets)
    return HeadStart(pooling, probes[pooling], targets)


@torch.no_grad()
def install_head(model: Any, start: HeadStart) -> None:
    """Write the head's weights. Turning the pooling on is left to the caller."""
    last = last_layer(model)
    assert last is not None
    if start.pooling == "mean":
        architecture = require_architecture(model)
        freeze_bypassed(model)
        if architecture.hidden:  # peft's wrapper hands on the attributes of the adapter's own copy
            pass_through(attrgetter(architecture.hidden)(model), architecture.shift)
    # Under a fitted last layer, one Adam step on a whole hidden layer would undo the fit.
    for layer in head_layers(model):
        layer.requires_grad_(layer is last)
    last.weight.copy_(start.probe.weight)
    if last.bias is not None:
        last.bias.copy_(start.probe.bias)


@torch.no_grad()
def _features(
    model: Any, last: nn.Linear, batches: Iterable[Batch] | Batch, pooling: str | None
) -> tuple[dict[str, Tensor], Tensor, Tensor | None]:
    """What the last layer would read under each pooling, the labels, and each token's sentence."""
    architecture = architecture_of(model) if pooling != "own" else None
    parts: dict[str, list[Tensor]] = {"mean": [], "own": []}
    labels = []
    pairs, tokens = True, _TokenSample()

    def note_mean(*call: Any) -> None:
        assert architecture is not None
        hidden = HIDDEN_GAIN * pooled_mean(*call).float() + architecture.shift
        parts["mean"].append(architecture.activation(hidden).cpu())

    with contextlib.ExitStack() as undo:
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
        model.eval()
        # With its last layer bypassed, a model returns its features, pooled in its own way.
        undo.enter_context(last.register_forward_hook(lambda _, inputs, __: inputs[0]))
        if architecture is not None:
            undo.enter_context(
                model.base_model.register_forward_hook(note_mean, with_kwargs=True, prepend=True)
            )
        for batch in [batches] if isinstance(batches, Mapping) else batches:
            inputs, batch_labels = _split(batch, model.device)
            own = model(**inputs, return_dict=True).logits
            if own.ndim == 3 and own.shape == (*batch_labels.shape, last.in_features):
                tokens.add(own, batch_labels)
                continue
            if own.shape != (len(batch_labels), last.in_features):
                raise ValueError(
                    "fit_head needs a model and batches with one label for each row, or a tagger "
                    "and labels in the shape of input_ids"
                )
            labels.append(batch_labels)
            pairs = pairs and _are_pairs(inputs)
            if pooling != "mean":
                parts["own"].append(own.float().cpu())
    sentences = None
    if tokens.parts:
        own, tags, sentences = tokens.take()
        parts["own"], labels = [own], [tags]
    if not labels:
        raise ValueError("fit_head got no batches")
    if pairs and pooling is None:  # a mean over both texts hides how they relate
        del parts["mean"]
    features = {name: torch.cat(values) for name, values in parts.items() if values}
    if not all(values.isfinite().all() for values in features.values()):
        raise ValueError("the model's features are not finite; check its weights and its dtype")
    return features, torch.cat(labels), sentences


class _TokenSample:
    """The labelled tokens of a uniform sample of sentences, in whatever order those arrive."""

    def __init__(self) -> None:
        self.parts: list[tuple[Tensor, ...]] = []
        self.generator = torch.Generator().manual_seed(0)

    def add(self, features: Tensor, labels: Tensor) -> None:
        # Each sentence draws a lot, which also names it, and the lowest lots stay.
        lots = torch.rand(len(labels), 1, generator=self.generator, dtype=torch.float64)
        kept = labels != IGNORED
        self.parts.append((features.float().cpu()[kept], labels[kept], lots.expand_as(kept)[kept]))
        if sum(len(part[1]) for part in self.parts) > 2 * MOST_TOKENS:
            self.parts = [self.take()]

    def take(self) -> tuple[Tensor, ...]:
        features, labels, lots = map(torch.cat, zip(*self.parts, strict=True))
        if not len(labels):
            raise ValueError(f"every label is {IGNORED}, so there is nothing to fit the head to")
        kept = lots.argsort(stable=True)[:MOST_TOKENS]
        return features[kept], labels[kept], lots[kept]


def _are_pairs(inputs: Batch) -> bool:
    """Whether the separator that ends each row also stands inside it."""
    tokens = inputs.get("input_ids")
    if tokens is None:
        return False
    mask = inputs.get("attention_mask", torch.ones_like(tokens))
    ends = tokens.gather(1, mask.cumsum(1).argmax(1, keepdim=True))
    return bool((ends == ends[0]).all() and ((tokens == ends).sum(1) > 1).all())


def _split(batch: Batch, device: torch.device) -> tuple[dict[str, Any], Tensor]:
    if not isinstance(batch, Mapping) or "labels" not in batch:
        raise ValueError('each batch must be a dict of the model\'s inputs and its "labels"')
    if (
        not isinstance(tokens := batch.get("input_ids", torch.ones(1, 1)), Tensor)
        or tokens.ndim < 2
    ):
        raise ValueError("each batch must hold padded tensors: use a DataLoader, not a data set")
    inputs = {
        name: value.to(device) if isinstance(value, Tensor) else value
        for name, value in batch.items()
        if name not in ("labels", "return_dict")
    }
    return inputs, torch.as_tensor(batch["labels"]).cpu()


def _targets(labels: Tensor, outputs: int) -> Tensor:
    """Classes as integers, and anything else as floats of shape (rows, outputs)."""
    if not labels.isfinite().all():
        raise ValueError("the labels are not all finite")
    if labels.numel() == len(labels) * outputs:
        if outputs > 1 and ((labels < 0) | (labels > 1)).any():
            raise ValueError("with several labels for each row, all must lie between 0 and 1")
        return labels.double().view(-1, outputs)
    is_class = (labels == labels.long()) & (labels >= 0) & (labels < outputs)
    if labels.numel() != len(labels) or not is_class.all():
        raise ValueError(
            f"the labels must be class numbers from 0 to {outputs - 1}; give from_pretrained "
            "num_labels=CLASSES, or num_labels=1 for a regression"
        )
    return labels.long().flatten()


def _as_probe(last: nn.Linear, features: Tensor, targets: Tensor) -> Probe:
    weight = last.weight.detach().cpu().double()
    bias = (
        torch.zeros_like(weight[:, 0]) if last.bias is None else last.bias.detach().cpu().double()
    )
    return score(weight, bias, features, targets)


def _merit(probe: Probe, targets: Tensor) -> float:
    """The share of right answers, or for a regression the loss, negated."""
    outputs, targets = probe.outputs, targets[probe.rows]
    if not targets.is_floating_point():
        return (outputs.argmax(1) == targets).double().mean().item()
    if targets.shape[1] == 1:
        return -probe.loss
    return ((outputs > 0) == (targets > 0.5)).all(1).double().mean().item()


def _constant_loss(targets: Tensor, outputs: int) -> float:
    if not targets.is_floating_point():
        return torch.special.entr(targets.bincount().double() / len(targets)).sum().item()
    constant = targets.mean(0) if outputs == 1 else targets.mean(0).logit(1e-9)
    return mean_loss(constant.expand(len(targets), -1), targets).item()
