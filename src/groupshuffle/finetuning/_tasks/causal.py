"""A language model learns documents, the completions of prompts, or the answers in chats."""

import logging
import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

from groupshuffle._readers.examples import Examples
from groupshuffle.finetuning._engine.batches import Dataset, Passes
from groupshuffle.finetuning._engine.progress import Progress
from groupshuffle.finetuning._recipe import Recipe
from groupshuffle.finetuning._runs.outcome import Scores
from groupshuffle.finetuning._runs.task_config import TaskConfig
from groupshuffle.finetuning._tasks.base import CHAT_COLUMNS, FEWEST_TO_HOLD_OUT, Answers
from groupshuffle.finetuning._tasks.scores import mean_token_loss, summed_token_loss
from groupshuffle.finetuning._tasks.writer import (
    ANSWER_TOKENS,
    Writer,
    warn_of_unfinished,
    with_small_batches,
)
from groupshuffle.finetuning._text import tokenising
from groupshuffle.finetuning._text.chat_format import ChatFormat
from groupshuffle.finetuning._text.chats import chat_prompts, tokenise_chats
from groupshuffle.finetuning._text.encoding import TokenDataset
from groupshuffle.finetuning._text.generation import continue_greedily, end_tokens, sample_rows
from groupshuffle.finetuning._text.rows import IGNORED, GrowingRows, Rows

_log = logging.getLogger(__name__)

# Rows are padded only to the longest of their batch, so room that no chat needs costs nothing.
CHAT_LENGTH = 4096
NEW_TOKENS = 64  # A continuation has no natural end, as an answer does.
WRITTEN_ROWS, WRITTEN_TOKENS = 40, 160


class Causal(Writer):
    purpose = "continue text"
    auto_model = transformers.AutoModelForCausalLM
    peft_type = "CAUSAL_LM"
    tokens_at_once = 1024  # More would cost memory, and make the products no faster.

    @classmethod
    def accepts(cls, model_config: Any) -> bool:
        """transformers would also load an encoder, or half of an encoder-decoder."""
        reads_ahead = model_config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES
        reads_ahead |= getattr(model_config, "attn_type", None) == "bi"  # XLNet
        is_encoder = reads_ahead and not getattr(model_config, "is_decoder", False)
        return super().accepts(model_config) and not (is_encoder or model_config.is_encoder_decoder)

    def encode(self, examples: Examples, max_length: int) -> TokenDataset:
        if examples.chats is not None:
            tokenise = tokenise_chats
        elif len(examples.texts) == 2:
            tokenise = tokenising.tokenise_completions
        else:
            tokenise = tokenising.tokenise_documents
        return TokenDataset.of(tokenise(examples, self.processor, max_length), self.processor)

    def adapter_options(self, model: Any, fresh_modules: list[str]) -> dict[str, Any]:
        if self.config.chat:
            ChatFormat(self.processor).check_stop_token(model)
        return super().adapter_options(model, fresh_modules)

    @property
    def optional_settings(self) -> tuple[str, ...]:
        return ("forgetting_text", *CHAT_COLUMNS)

    def before_encoding(self, recipe: Recipe) -> Recipe:
        if self.config.chat:
            length = min(CHAT_LENGTH, self.longest_input)
            recipe = recipe.otherwise("room for long chats", max_length=length)
        return super().before_encoding(recipe)

    def held_out(self, recipe: Recipe, examples: Examples, dataset: Dataset) -> Recipe:
        if self.config.chat and len(examples) < FEWEST_TO_HOLD_OUT:
            return recipe.otherwise("so few chats would be missed", held_out=0)
        return super().held_out(recipe, examples, dataset)

    def schedule(self, recipe: Recipe, dataset: TokenDataset) -> Recipe:
        if self.config.chat:
            recipe = with_small_batches(recipe, dataset, "chats")
        return super().schedule(recipe, dataset)

    def _summed_loss(
        self, model: Any, dataset: TokenDataset, rows: np.ndarray, passes: Passes
    ) -> torch.Tensor:
        inputs = dataset.input_batch(rows, passes.device)
        return summed_token_loss(model, inputs, dataset.target_batch(rows, passes.device), passes)

    def evaluate(
        self, model: Any, dataset: TokenDataset, passes: Passes, outputs: Any = None
    ) -> Scores:
        loss = mean_token_loss(model, dataset, passes, self._summed_loss)
        return {"loss": loss, "perplexity": math.exp(min(loss, 700))}

    def predict(
        self, model: Any, inputs: Examples, passes: Passes, new_tokens: int | None
    ) -> Answers:
        """Continue each prompt greedily, or for a chat model write the assistant's next turn."""
        tokenizer, positions, chat = self.processor, self.longest_input, self.config.chat
        new_tokens = new_tokens or min(ANSWER_TOKENS if chat else NEW_TOKENS, positions // 2)
        if (room := positions - new_tokens) < 1:
            raise ValueError(f"--max-new-tokens must be under the model's {positions} positions")
        style = ChatFormat(tokenizer) if chat else None
        prompts = _prompts(inputs, tokenizer, style)
        if truncated := int((prompts.lengths > room).sum()):
            _log.warning(
                f"{inputs.path}: {truncated} prompts were truncated to their last {room} tokens"
            )
        rows = [prompt[-room:].astype(np.int64) for prompt in prompts]
        if style:  # as in training
            for row, prompt in zip(rows, prompts, strict=True):
                row[0] = prompt[0]
        stops = style.stop_tokens(model) if style else end_tokens(model)
        completions, unfinished = [""] * len(rows), 0
        with Progress("writing", len(prompts), "row") as progress:
            for i, written in continue_greedily(
                model, rows, stops, new_tokens, passes.rows_at_once
            ):
                if style:
                    unfinished += written[-1] not in stops
                    completions[i] = style.answer([t for t in written if t not in stops])
                else:
                    completions[i] = tokenizer.decode(written, skip_special_tokens=True)
                progress.advance()
        warn_of_unfinished(unfinished, len(prompts), new_tokens)
        return Answers({"prediction": completions})

    def write_rows(self, model: Any, passes: Passes) -> TokenDataset | None:
        """Sampled documents, or chats in which the model writes the user's turns too."""
        tokenizer = self.processor
        opening = tokenising.start_tokens(tokenizer) or end_tokens(model)[:1]
        if self.config.chat:
            opening = tokenising.plain_tokens(tokenizer, [ChatFormat(tokenizer).opening()])[0]
        count = min(WRITTEN_TOKENS, self.longest_input - len(opening))
        if not opening or count < 1:
            return None
        _log.info(f"the model writes {WRITTEN_ROWS} rows of {count} tokens")
        with passes.as_saved():
            rows = sample_rows(model, opening, WRITTEN_ROWS, count)
        targets = ([IGNORED] * (len(opening) - 1) + row[len(opening) :] for row in rows)
        inputs = {"input_ids": GrowingRows(row[:-1] for row in rows).finish()}
        return TokenDataset(inputs, GrowingRows(targets).finish(), tokenizer.pad_token_id)

    def finish_merged(self, model: Any, folder: Path) -> TaskConfig:
        if self.config.chat:
            model.generation_config.eos_token_id = ChatFormat(self.processor).stop_tokens(model)
        return super().finish_merged(model, folder)


def _prompts(examples: Examples, tokenizer: Any, style: ChatFormat | None) -> Rows:
    if style is None and examples.chats is not None:
        raise ValueError(f"{examples.path} holds chats, and this model was not trained on chats")
    texts = chat_prompts(examples, style) if style else examples.texts[0]
    start = [] if style else tokenising.start_tokens(tokenizer)  # a template writes its own
    portions = tokenising.in_portions(texts, len)
    rows = (row for portion in portions for row in tokenising.plain_tokens(tokenizer, portion))
    return GrowingRows(start + row for row in rows).finish()
