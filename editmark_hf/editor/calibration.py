"""The text that the statistics read: the user's corpus or the model's own writing, bounded in tokens."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..errors import EditMarkError, first_line
from ..io.progress import Progress
from ..io.text import open_text
from ..modeling import prompts
from ..modeling.generation import context_length, generate, shared_prefix_lengths

SAMPLE_LENGTH = 48
_SAMPLE_BATCH = 128
_CHARS_PER_TOKEN = 12  # More than any real text has: reading stops here.
_FILE_SUFFIXES = (".txt", ".jsonl", ".json", ".md", ".csv", ".tsv")
_REQUESTS = (
    "Explain {}.",
    "Write a short story about {}.",
    "Give me three tips on {}.",
    "What should a beginner know about {}?",
    "Write a Python function related to {}.",
    "Summarise the history of {} with dates.",
)
_TOPICS = "cooking gravity taxes football Rome sleep databases jazz volcanoes fractions travel chess vaccines".split()


def _text_of(record: Any) -> str:
    """Return a record's text. A null, as tables have for an empty cell, is an empty text."""
    if record is None or isinstance(record, str):
        return record or ""
    if isinstance(record, Mapping):
        if isinstance(record.get("text"), str):
            return str(record["text"])
        if record.get("text", "") is None:  # A table of mixed rows may hold a conversation instead. An id is no text.
            return _text_of([value for value in record.values() if isinstance(value, list)])
        parts = [value for value in record.values() if isinstance(value, (str, list))]
        if parts or any(value is None for value in record.values()):
            return _text_of(parts)
    if isinstance(record, list):  # Such as a conversation's turns.
        return "\n".join(_text_of(part) for part in record if isinstance(part, (str, list, Mapping)))
    raise EditMarkError(f"The corpus holds a {type(record).__name__} with no text. Give strings, or a `text` column.")


def _file_records(path: Path, limit: int) -> Iterator[Any]:
    with open_text(path, "corpus file") as file:
        for number, line in enumerate(iter(lambda: file.readline(max(limit, 1 << 20)), ""), 1):
            try:
                yield json.loads(line) if path.suffix.lower() == ".jsonl" and line.strip() else line
            except ValueError:
                raise EditMarkError(f"Line {number} of the corpus {path} is not JSON. Mend or remove it.") from None


def _parquet_records(path: Path) -> Iterator[Any]:
    from pyarrow import ArrowException, parquet

    try:
        with parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(batch_size=256):
                yield from batch.to_pylist()
    except (ArrowException, OSError) as error:
        raise EditMarkError(
            f"Cannot read the corpus {path}: {first_line(error)}. Check the path and the file."
        ) from None


def _data_set(name: str) -> Any:
    from datasets import load_dataset

    try:
        return load_dataset(name, streaming=True)
    except Exception as error:  # `datasets` has no one base error.
        raise EditMarkError(
            f"The corpus {name!r} is not a file, nor a data set that loads: {first_line(error)}. "
            "Check the name, or pass load_dataset(...) itself."
        ) from error


def _records(corpus: Any, limit: int) -> Iterable[Any]:
    if isinstance(corpus, (str, os.PathLike)):
        path = Path(corpus).expanduser()
        if path.suffix.lower() == ".parquet" and not os.path.isdir(path):
            return _parquet_records(path)
        if os.path.isfile(path) or path.suffix.lower() in _FILE_SUFFIXES:
            return _file_records(path, limit)
        corpus = _data_set(os.fspath(corpus))
    if isinstance(corpus, Mapping) and corpus:  # Splits, or columns.
        corpus = corpus[next((name for name in ("train", "text") if name in corpus), next(iter(corpus)))]
    if not isinstance(corpus, Iterable):
        raise EditMarkError("The corpus must be a list of texts, a file, a `datasets` object or a data set's name.")
    return corpus


def read_corpus(corpus: Any, tokenizer: Any, limit: int) -> list[int]:
    """The first `limit` tokens, however large the corpus is."""
    room = limit * _CHARS_PER_TOKEN
    lines: list[str] = []
    for record in islice(_records(corpus, room), room):
        text = "\n".join(line.strip() for line in _text_of(record)[:room].splitlines() if line.strip())
        lines += [text] if text else []
        room -= len(text)
        if room <= 0:
            break
    if not lines:
        raise EditMarkError("The corpus holds no text. Give one that does, or leave it out.")
    return list(tokenizer("\n".join(lines), add_special_tokens=False, verbose=False)["input_ids"][:limit])


def random_tokens(tokenizer: Any, count: int, generator: torch.Generator) -> Tensor:
    return torch.randint(tokenizer.vocab_size, (count,), generator=generator, device="cpu")


def bos_tokens(tokenizer: Any) -> list[int]:
    """What the tokenizer puts before any raw text: a BOS, or nothing."""
    return prompts.encode(tokenizer, "a")[: -len(prompts.encode(tokenizer, "a", prompts.CHAT))]


def _chat_prompts(tokenizer: Any, count: int) -> list[list[int]]:
    """Return the tokens of some requests to a chat model, and none for a base model."""
    if not prompts.has_chat_template(tokenizer):
        return []
    context = prompts.Context(chat=True, today=date(2025, 6, 1))
    requests = (_REQUESTS[i % len(_REQUESTS)].format(_TOPICS[i % len(_TOPICS)]) for i in range(count))
    return [prompts.encode(tokenizer, prompts.render(tokenizer, text, context), context) for text in requests]


def mean_length(tokenizer: Any, length: int) -> float:
    """Estimate the tokens in one of `sample`'s texts. A request counts, up to as much as two texts."""
    return length + sum(min(len(turn), 2 * length) / 3 for turn in _chat_prompts(tokenizer, 1))


def sample_texts(
    model: Any, tokenizer: Any, count: int, generator: torch.Generator, progress: Progress, length: int = SAMPLE_LENGTH
) -> list[list[int]]:
    """`count` short texts that the model writes itself. A third of a chat model's are chat turns."""
    start, turns = bos_tokens(tokenizer), _chat_prompts(tokenizer, count // 3)
    size = 2 if turns and not start else 1  # Beside turns, a seed needs a stem too.
    seeds = random_tokens(tokenizer, size * (count - len(turns)), generator).view(-1, size).tolist()
    heads = [start + seed for seed in seeds] + turns
    prefixes = [len(start) + size - 1] * len(seeds) + shared_prefix_lengths(turns, [0] * len(turns))
    rows: list[list[int]] = []
    for first in range(0, count, _SAMPLE_BATCH):
        progress("Sampling text", first, count)
        some, shared = heads[first : first + _SAMPLE_BATCH], prefixes[first : first + _SAMPLE_BATCH] if turns else ()
        tails = generate(model, some, length - 1, temperature=1.0, generator=generator, prefixes=shared)
        rows += [head + tail for head, tail in zip(some, tails, strict=True)]
    progress("Sampling text", count, count)
    return [rows[index] for index in torch.randperm(count, generator=generator, device="cpu").tolist()]


def split_rows(model: Any, tokenizer: Any, tokens: list[int], size: int = 256) -> list[list[int]]:
    """A text in rows that each start as raw text does."""
    start, size = bos_tokens(tokenizer), min(size, context_length(model) - 1)
    return [start + tokens[first : first + size] for first in range(0, len(tokens) - 2, size)]


def augment_text(
    model: Any, tokenizer: Any, tokens: list[int], total: int, generator: torch.Generator
) -> list[list[int]]:
    """Rows of `total` tokens in all: copies of the text that are mixed with random tokens, or shuffled.

    Sampling runs the whole model, while reading runs only the layers below the edit. The copies cheaply add the
    rare tokens and late positions that a small sample misses.
    """
    text, start = torch.tensor(tokens, device="cpu"), bos_tokens(tokenizer)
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
