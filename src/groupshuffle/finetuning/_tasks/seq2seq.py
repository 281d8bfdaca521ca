"""An encoder-decoder learns to write the answer to a prompt."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
import transformers

from groupshuffle._extras import require
from groupshuffle._readers.chats import Message
from groupshuffle._readers.examples import Examples
from groupshuffle.finetuning._engine.batches import Indices, Passes, mixed_precision
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._tasks.base import CHAT_COLUMNS, Answers
from groupshuffle.finetuning._tasks.scores import mean_token_loss, summed_token_loss
from groupshuffle.finetuning._tasks.writer import (
    ANSWER_TOKENS,
    Writer,
    warn_of_unfinished,
    with_small_batches,
)
from groupshuffle.finetuning._text.chat_format import learned_turns
from groupshuffle.finetuning._text.encoding import TokenDataset
from groupshuffle.finetuning._text.generation import generating_by
from groupshuffle.finetuning._text.rows import GrowingRows
from groupshuffle.finetuning._text.tokenising import in_portions, tokenise_labelled

_log = logging.getLogger(__name__)

# Scripts without spaces count by characters. ROUGE's own rule would drop all but a to z.
_WORD = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]|[^\W_\u0e00-\u0eff\u3040-\u9fff]+")


@dataclass(frozen=True, eq=False)
class Pairs(TokenDataset):
    answers: list[str] = field(default_factory=list)

    def subset(self, rows: Indices) -> Self:
        return replace(super().subset(rows), answers=[self.answers[i] for i in rows])


class Seq2Seq(Writer):
    purpose = "answer through an encoder and a decoder"
    auto_model = transformers.AutoModelForSeq2SeqLM
    peft_type = "SEQ_2_SEQ_LM"
    default_length = 512
    most_held_out = 500  # each is answered in every evaluation

    @classmethod
    def configure(cls, kind: str, model: str, examples: Examples) -> TaskConfig:
        require("rouge_score", extra="finetune")
        return super().configure(kind, model, examples)

    def encode(self, examples: Examples, max_length: int) -> Pairs:
        origins, prompts, answers = map(list, zip(*_pairs(examples), strict=True))
        inputs = self._encode_prompts(examples.path, prompts, max_length)
        targets, cut = GrowingRows(), 0
        for portion in in_portions(answers, len):
            rows = self.processor(text_target=portion, verbose=False)["input_ids"]
            cut += sum(len(row) > max_length for row in rows)
            targets.extend(row[:max_length] for row in rows)
        if cut:
            _log.warning(
                f"{examples.path}: {cut:,} answers lost their end at {max_length} tokens; "
                "see --max-length"
            )
        rows = inputs.inputs, targets.finish(), inputs.pad_token, max(inputs.truncated, cut)
        return Pairs(*rows, origins=np.array(origins), answers=answers)

    def _encode_prompts(self, path: str, prompts: list[str], max_length: int) -> TokenDataset:
        tokens = tokenise_labelled(Examples(path, [prompts]), self.processor, max_length)
        inputs = {"input_ids": tokens.inputs["input_ids"]}
        return TokenDataset.of(tokens._replace(inputs=inputs), self.processor)

    @property
    def optional_settings(self) -> tuple[str, ...]:
        return CHAT_COLUMNS

    def schedule(self, recipe: Recipe, dataset: Pairs) -> Recipe:
        return super().schedule(with_small_batches(recipe, dataset, "rows"), dataset)

    def _summed_loss(
        self, model: Any, dataset: Pairs, rows: np.ndarray, passes: Passes
    ) -> torch.Tensor:
        inputs = dataset.input_batch(rows, passes.device)
        targets = dataset.target_batch(rows, passes.device)
        # Labels start the decoder too, but at the cost of a second loss.
        if shift := getattr(model, "prepare_decoder_input_ids_from_labels", None):
            inputs["decoder_input_ids"] = shift(labels=targets)
        else:
            inputs["labels"] = targets
        return summed_token_loss(model, inputs, targets, passes)

    def evaluate(self, model: Any, dataset: Pairs, passes: Passes, outputs: Any = None) -> Scores:
        loss = mean_token_loss(model, dataset, passes, self._summed_loss)
        if not math.isfinite(loss):
            return {"loss": loss, "rouge_l": 0.0}
        if outputs is None or len(outputs) != len(dataset):
            # Room for the longest true answer and half as much again ends a model that rambles.
            room = math.ceil(1.5 * dataset.targets.lengths.max())
            outputs = self._write(model, dataset, passes, min(room, self._most_tokens))[0]
        words = SimpleNamespace(tokenize=lambda text: _WORD.findall(text.lower()))
        rouge = require("rouge_score.rouge_scorer", extra="finetune")
        scorer = rouge.RougeScorer(["rougeL"], tokenizer=words)
        each = [
            scorer.score(dataset.answers[row], text)["rougeL"].fmeasure
            for row, text in outputs.items()
        ]
        total = passes.process.total(torch.tensor([sum(each)], dtype=torch.float64))
        return {"loss": loss, "rouge_l": total.item() / len(dataset)}

    @property
    def _most_tokens(self) -> int:
        return min(ANSWER_TOKENS, self.longest_input - 1)

    def _greedy(self, model: Any, new_tokens: int) -> Any:
        """A checkpoint's beams, penalties and least lengths were set for other data."""
        own = ("decoder_start_token_id", "bos_token_id", "eos_token_id", "forced_bos_token_id")
        tokens = {name: getattr(model.generation_config, name) for name in own}
        return transformers.GenerationConfig(
            **tokens, pad_token_id=self.processor.pad_token_id, max_new_tokens=new_tokens
        )

    def _write(
        self, model: Any, dataset: TokenDataset, passes: Passes, new_tokens: int
    ) -> tuple[dict[int, str], int]:
        """This process's greedy answers by their row, and how many had not ended."""
        stored, greedy = model.generation_config, self._greedy(model, new_tokens)

        def write(rows: np.ndarray) -> torch.Tensor:
            with mixed_precision(model, passes.device):
                return model.generate(**dataset.input_batch(rows, passes.device))[:, 1:].cpu()

        texts: dict[int, str] = {}
        unfinished = 0
        with generating_by(model, greedy):
            for rows, tokens in passes.over(model, dataset, write, "writing"):
                ended = torch.isin(tokens, torch.tensor(stored.eos_token_id)).any(1)
                unfinished += int((~ended).sum())
                decoded = self.processor.batch_decode(tokens, skip_special_tokens=True)
                texts |= dict(zip(rows.tolist(), decoded, strict=True))
        return texts, unfinished

    def predict(
        self, model: Any, inputs: Examples, passes: Passes, new_tokens: int | None
    ) -> Answers:
        chats = inputs.chats
        prompts = inputs.texts[0] if chats is None else (_prompt(c.messages) for c in chats)
        dataset = self._encode_prompts(inputs.path, list(prompts), self.config.max_length)
        new_tokens = new_tokens or self._most_tokens
        if new_tokens >= self.longest_input:
            raise ValueError(
                f"--max-new-tokens must be under the model's {self.longest_input} positions"
            )
        texts, unfinished = self._write(model, dataset, passes, new_tokens)
        warn_of_unfinished(unfinished, len(dataset), new_tokens)
        return Answers({"prediction": [texts[row] for row in range(len(dataset))]}, texts)

    def finish_merged(self, model: Any, folder: Path) -> TaskConfig:
        model.generation_config = self._greedy(model, self._most_tokens)
        return super().finish_merged(model, folder)


def _pairs(examples: Examples) -> Iterator[tuple[int, str, str]]:
    """Each answer, with the number of its example and all that comes before it."""
    if examples.chats is None:
        if len(examples.texts) != 2:
            raise ValueError(
                f"{examples.path} holds texts without answers, and an encoder-decoder learns from "
                "pairs; give a table, and name its --prompt-column and --answer-column"
            )
        yield from zip(range(len(examples)), *examples.texts, strict=True)
        return
    for row, chat in enumerate(examples.chats):
        if chat.tools or any(message.get("tool_calls") for message in chat.messages):
            raise ValueError(
                f"{examples.path}: chat {row + 1} uses tools, which an encoder-decoder has no "
                "template for; choose a chat model"
            )
        for turn in learned_turns(chat):
            yield row, _prompt(chat.messages[:turn]), chat.messages[turn]["content"]


def _prompt(messages: list[Message]) -> str:
    return "\n".join(message["content"] for message in messages)
