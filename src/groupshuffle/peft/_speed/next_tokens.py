"""Scores the tokens that a language model learns, and computes nothing else."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from groupshuffle import _torch_private as torch_private
from groupshuffle._kernels.native import is_plain
from groupshuffle.peft._speed.linear import FrozenLinear
from groupshuffle.peft._speed.packing import MOST_TOKENS, Packing
from groupshuffle.peft._speed.probing import agree, passes, rounding_of, run_on, some_tokens
from groupshuffle.peft._speed.vocabulary import Scores, fused_scores, scores_of_logits

IGNORED = -100


class NextTokens:
    """Finds by probes which shortcuts are exact for a model. Use it within `SpeedUps.applied`.

    Attributes:
        selects: Whether the output layer can be given the learned tokens alone.
        fuses: Whether the logits are just what that layer returns, with no cap or scale.
        packs: Whether tokens meet in attention alone, as they do not in a state-space model.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.head = model, model.get_output_embeddings()
        self.selects = passes(model, self._can_select)
        self.fuses = self.selects and passes(model, self._can_fuse)
        causal = self.selects and not model.config.is_encoder_decoder
        self.packs = causal and passes(model, self._can_pack)
        rates = [m.p for m in model.modules() if isinstance(m, nn.Dropout)]
        rates += [getattr(m, "attention_dropout", 0) for m in model.modules()]
        self._drops_out = any(isinstance(rate, float) and rate > 0 for rate in rates)
        vars(self).pop("_plain", None)

    def __call__(
        self,
        inputs: dict[str, Any],
        targets: Tensor,
        statistics: bool = False,
        forward: Callable[..., Any] | None = None,
    ) -> Scores:
        """Scores in the order of `targets[targets != IGNORED]`, each the token after its place.

        `forward` is the model within its wrappers, such as DDP.
        """
        forward, learned = forward or self.model, targets != IGNORED
        if not self.selects:
            logits = forward(**inputs, use_cache=False).logits
            return scores_of_logits(logits[learned], targets[learned], statistics)
        places = torch.arange(learned.numel()).view_as(learned)
        if packing := self._packing(inputs["input_ids"], inputs["attention_mask"], learned):
            inputs, places = packing.inputs(), packing.places
        weight, precision = self._frozen_weight()
        with self._selecting(places[learned]), self._skipping_head(weight is not None):
            result = forward(**inputs, use_cache=False).logits[0]
        if weight is None:
            return scores_of_logits(result, targets[learned], statistics)
        return fused_scores(result, weight, self.head.bias, targets[learned], statistics, precision)

    def _packing(self, input_ids: Tensor, mask: Tensor, learned: Tensor) -> Packing | None:
        # No token after a row's last learned one can matter.
        needed = learned.flip(1).cumsum(1).flip(1) > 0
        if not (self.packs and needed.any() and mask[needed].all()):
            return None
        # Each row has a dropout of its own, on the prefix too.
        share_prefix = not (self._drops_out and self.model.training)
        packing = Packing(input_ids, needed.sum(1), share_prefix)
        return packing if packing.input_ids.numel() <= MOST_TOKENS else None

    def _frozen_weight(self) -> tuple[Tensor | None, str]:
        """The output layer's weight, if we may multiply by it, and the precision to do so in."""
        head = self.head
        if not self.fuses or any(p.requires_grad or not is_plain(p) for p in head.parameters()):
            return None, "float32"
        fast = vars(head).get("forward")
        if isinstance(fast, FrozenLinear):
            return fast.weight_for_softmax(), fast.precision
        return head.weight if fast is None else None, "float32"

    @contextmanager
    def _selecting(self, places: Tensor) -> Iterator[None]:
        def select(_: nn.Module, args: tuple[Tensor]) -> Tensor:
            return args[0].flatten(0, 1).index_select(0, places)[None]

        with self.head.register_forward_pre_hook(select):
            yield

    @contextmanager
    def _skipping_head(self, skips: bool) -> Iterator[None]:
        """The model then returns its last hidden states as the logits."""
        attributes = vars(self.head)
        before = {"forward": attributes["forward"]} if "forward" in attributes else {}
        if skips:
            attributes["forward"] = lambda hidden: hidden
        try:
            yield
        finally:
            attributes.pop("forward", None)
            attributes.update(before)

    # The probes. They run on two rows that begin alike.

    @functools.cached_property
    def _plain(self) -> tuple[Tensor, Tensor]:
        tokens = some_tokens(self.model, 2, 6)
        tokens[1, :2] = tokens[0, :2]
        return tokens, self._logits(input_ids=tokens, attention_mask=torch.ones_like(tokens))

    def _logits(self, **inputs: Any) -> Tensor:
        return run_on(self.model, **inputs, use_cache=False).logits  # type: ignore[no-any-return]

    def _can_select(self) -> bool:
        (tokens, expected), places = self._plain, torch.tensor([7, 2, 11])
        with self._selecting(places):
            logits = self._logits(input_ids=tokens, attention_mask=torch.ones_like(tokens))
        return agree(logits, expected.flatten(0, 1)[None, places], rounding_of(expected))

    def _can_fuse(self) -> bool:
        head, tokens = self.head, self._plain[0][:1, :1]
        if type(head) is not nn.Linear or torch_private.has_hooks(head):
            return False
        if head.weight.dtype not in (torch.float32, torch.bfloat16):
            return False
        # Large enough to meet any cap.
        marked = torch.linspace(-1e4, 1e4, head.out_features).to(head.weight.dtype)[None, None]
        with head.register_forward_hook(lambda *_: marked.clone()):
            untouched = agree(self._logits(input_ids=tokens), marked, 0)
        with self._skipping_head(True):
            return untouched and self._logits(input_ids=tokens).shape[-1] == head.in_features

    def _can_pack(self) -> bool:
        (tokens, expected), results = self._plain, []
        for order in ([0, 1], [1, 0]):
            packing = Packing(tokens[order], torch.tensor([6, 6]), share_prefix=True)
            results.append(self._logits(**packing.inputs())[0, packing.places[order]])
            if packing.saw_mask:  # On so few tokens it is no window, and may depend on them.
                return False
        # Rounding is the same in either order, so a faint leak between rows shows there.
        return agree(results[0], expected, rounding_of(expected)) and agree(
            results[1], results[0], 2e-5
        )
