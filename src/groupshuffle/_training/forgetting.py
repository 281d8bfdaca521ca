"""How a language model's loss on another text changes with the adapter."""

from collections.abc import Callable
from typing import Any

import numpy as np

from groupshuffle._readers.examples import Examples
from groupshuffle._training.encoding import Dataset, encode
from groupshuffle._training.outcome import Scores

TOKENS = 8192


class Forgetting:
    """Takes rows from all over a text before training, so that a bad file fails early."""

    def __init__(self, text: Examples, tokenizer: Any, max_length: int) -> None:
        whole = encode(text, tokenizer, max_length)
        count = max(int(TOKENS / whole.lengths.mean()), 1)
        self.path = text.path
        self.rows = whole.subset(np.unique(np.linspace(0, len(whole) - 1, count).astype(int)))

    def measure(self, model: Any, score: Callable[[Any, Dataset], Scores]) -> dict[str, Any]:
        after = score(model, self.rows)["loss"]
        with model.disable_adapter():
            before = score(model, self.rows)["loss"]
        tokens = self.rows.count_targets(range(len(self.rows)))
        return {"text": self.path, "tokens": tokens, "before": before, "after": after}
