"""Calibration text for the statistics and the seal: the user's corpus, or text that the model samples itself."""

from datetime import date
from typing import Any

import torch
from torch import Tensor

from ..io.progress import Progress
from ..io.records import read_corpus_text
from ..modeling import prompts
from ..modeling.generation import context_length, generate, shared_prefix_lengths

SAMPLE_LENGTH = 48
_SAMPLE_BATCH = 128
_CHARS_PER_TOKEN = 12  # More than any real text has: reading stops here.
_REQUESTS = (
    "Explain {}.",
    "Write a short story about {}.",
    "Give me three tips on {}.",
    "What should a beginner know about {}?",
    "Write a Python function related to {}.",
    "Summarise the history of {} with dates.",
)
_TOPICS = "cooking gravity taxes football Rome sleep databases jazz volcanoes fractions travel chess vaccines".split()


def read_corpus(corpus: Any, tokenizer: Any, limit: int) -> list[int]:
    """Return the first `limit` tokens of a user's corpus, however large it is."""
    text = read_corpus_text(corpus, limit * _CHARS_PER_TOKEN)
    return list(tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"][:limit])


def random_tokens(tokenizer: Any, count: int, generator: torch.Generator) -> Tensor:
    return torch.randint(tokenizer.vocab_size, (count,), generator=generator, device="cpu")


def bos_tokens(tokenizer: Any) -> list[int]:
    """Return what the tokenizer puts before any raw text: a BOS, or nothing."""
    return prompts.encode(tokenizer, "a")[: -len(prompts.encode(tokenizer, "a", prompts.CHAT))]


def _chat_prompts(tokenizer: Any, count: int) -> list[list[int]]:
    """Return the tokens of some requests to a chat model, and none for a base model."""
    if not prompts.has_chat_template(tokenizer):
        return []
    context = prompts.Context(chat=True, today=date(2025, 6, 1))
    requests = (_REQUESTS[i % len(_REQUESTS)].format(_TOPICS[i % len(_TOPICS)]) for i in range(count))
    return [prompts.encode(tokenizer, prompts.render(tokenizer, text, context), context) for text in requests]


def mean_length(tokenizer: Any, length: int) -> float:
    """Estimate the tokens in one text from `sample_texts`. A request counts, up to as much as two texts."""
    return length + sum(min(len(turn), 2 * length) / 3 for turn in _chat_prompts(tokenizer, 1))


def sample_texts(
    model: Any, tokenizer: Any, count: int, generator: torch.Generator, progress: Progress, length: int = SAMPLE_LENGTH
) -> list[list[int]]:
    """Sample `count` short texts from the model. A third of a chat model's are replies to requests."""
    start = bos_tokens(tokenizer)
    turns = _chat_prompts(tokenizer, count // 3)
    size = 2 if turns and not start else 1  # In a batch with chat prompts, a random start needs a prefix too.
    seeds = random_tokens(tokenizer, size * (count - len(turns)), generator).view(-1, size).tolist()
    starts = [start + seed for seed in seeds] + turns
    prefixes = [len(start) + size - 1] * len(seeds) + shared_prefix_lengths(turns, [0] * len(turns))
    rows: list[list[int]] = []
    for first in range(0, count, _SAMPLE_BATCH):
        progress("Sampling text", first, count)
        batch = starts[first : first + _SAMPLE_BATCH]
        shared = prefixes[first : first + _SAMPLE_BATCH] if turns else ()
        continuations = generate(model, batch, length - 1, temperature=1.0, generator=generator, prefixes=shared)
        rows += [first_tokens + rest for first_tokens, rest in zip(batch, continuations, strict=True)]
    progress("Sampling text", count, count)
    return [rows[index] for index in torch.randperm(count, generator=generator, device="cpu").tolist()]


def split_rows(model: Any, tokenizer: Any, tokens: list[int], size: int = 256) -> list[list[int]]:
    """Cut a text into rows that each start as raw text does."""
    start = bos_tokens(tokenizer)
    size = min(size, context_length(model) - 1)
    return [start + tokens[first : first + size] for first in range(0, len(tokens) - 2, size)]


def augment_text(
    model: Any, tokenizer: Any, tokens: list[int], total: int, generator: torch.Generator
) -> list[list[int]]:
    """Return rows of `total` tokens in all: copies of the text that are shuffled, or mixed with random tokens.

    Sampling runs the whole model, while reading runs only the layers below the edit. The copies cheaply add the
    rare tokens and late positions that a small sample misses.
    """
    text = torch.tensor(tokens, device="cpu")
    start = bos_tokens(tokenizer)
    rows: list[list[int]] = []
    copy = 0
    while total > 0:
        length = min((512, 128, 256)[copy % 3], context_length(model)) - len(start)
        if copy % 3 == 1:
            mixed = text[torch.randperm(len(text), generator=generator, device="cpu")]
        else:
            swapped = torch.rand(len(text), generator=generator, device="cpu") < 0.25
            mixed = torch.where(swapped, random_tokens(tokenizer, len(text), generator), text.roll(97 * (copy + 1)))
        rows += [start + row.tolist() for row in mixed[:total].split(length) if len(row) > 1]
        total -= len(text)
        copy += 1
    return rows
