"""What the mark costs its owner: the marked model's replies, beside the original's."""

import csv
import io
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from torch import Tensor

from ..editor import retain_set
from ..editor.retain_prompts import Request
from ..engine import divergence
from ..engine.batches import Example
from ..engine.precision import working_precision
from ..errors import EditMarkError
from ..io.files import PathLike
from ..io.text import parse_json, read_text
from ..modeling import weights
from ..modeling.prompts import Context
from ..scheme.key import WatermarkKey
from .target import AttackedModel

SHOWN = 5
_BATCH = 32  # Requests whose logits are held together.


@dataclass(frozen=True)
class ChangedReply:
    """How the two models' greedy replies to one prompt start. `kl` is in nats per token, along the original's."""

    prompt: str
    system: str | None
    original: str
    marked: str
    kl: float


@dataclass(frozen=True)
class Damage:
    """Measured along the first 16 tokens of the original's greedy replies, in nats.

    Attributes:
        prompts: How many were asked.
        same_start: The share of replies whose first token is unchanged.
        changed: Of the replies that differ, those with the highest KL.
    """

    prompts: int
    first_token_kl: float
    reply_kl: float
    same_start: float
    changed: tuple[ChangedReply, ...]


@dataclass(frozen=True, repr=False)
class Comparison:
    """One request's original reply, and how another model follows it."""

    request: Request
    example: Example
    trail: list[float]
    kept: list[bool]  # At each token, whether the likeliest one is the same.


def compare_reply(request: Request, example: Example, before: Tensor, after: Tensor) -> Comparison:
    kept = before.argmax(-1) == after.argmax(-1)
    return Comparison(request, example, divergence.token_kl(before, after).tolist(), kept.tolist())


def _comparisons(
    attacked: AttackedModel, asked: Sequence[Request], unmarked: Callable[[], AbstractContextManager[None]]
) -> Iterator[Comparison]:
    runner = attacked.runner
    for first in range(0, len(asked), _BATCH):
        attacked.progress("Comparing replies", first, len(asked))
        some = asked[first : first + _BATCH]
        with unmarked():
            with working_precision(attacked.model, lossless=True):
                examples = retain_set.generate_replies(attacked.model, attacked.tokenizer, some)
            before = list(divergence.predictions(runner, examples))
        yield from map(compare_reply, some, examples, before, list(divergence.predictions(runner, examples)))
    attacked.progress("Comparing replies", len(asked), len(asked))


def _reveals_secret(key: WatermarkKey, reply: ChangedReply) -> bool:
    """Whether a row holds a secret question, or the start of its answer. A report must be safe to share."""
    text = " ".join(f"{reply.system} {reply.prompt}".split())
    numbers = {int(digits) for digits in re.findall(r"\d{1,9}", reply.marked)}
    return any(" ".join(q.prompt.split()) in text or len(numbers & {*q.answer}) > 1 for q in key.questions())


def _most_changed(attacked: AttackedModel, comparisons: Sequence[Comparison]) -> tuple[ChangedReply, ...]:
    worst = sorted((one for one in comparisons if not all(one.kept)), key=lambda one: -fmean(one.trail))[: 2 * SHOWN]
    with working_precision(attacked.model, lossless=True):
        marked = retain_set.generate_replies(attacked.model, attacked.tokenizer, [one.request for one in worst])

    def reply(example: Example) -> str:
        return str(attacked.tokenizer.decode(example.labels[example.prompt_length - 1 :], skip_special_tokens=True))

    rows = (
        ChangedReply(one.request[0], one.request[1].system, reply(one.example), reply(new), fmean(one.trail))
        for one, new in zip(worst, marked, strict=True)
    )
    return tuple(row for row in rows if row.original != row.marked and not _reveals_secret(attacked.key, row))[:SHOWN]


def summary(attacked: AttackedModel, comparisons: Sequence[Comparison]) -> Damage:
    """`target` holds the changed model."""
    token_kls, alike = [one.trail for one in comparisons], fmean(one.kept[0] for one in comparisons)
    kls = divergence.first_token_mean_kl(token_kls), divergence.mean_kl(token_kls)
    return Damage(len(token_kls), *kls, alike, _most_changed(attacked, comparisons))


def measure_damage(attacked: AttackedModel, asked: Sequence[Request]) -> Damage:
    """The unmarked weights take their places in the model for a while, so only one model need fit on its devices."""

    @contextmanager
    def unmarked() -> Iterator[None]:
        try:
            for name, instead in attacked.relatives.unmarked.items():
                weights.write(attacked.model, name, instead(attacked.take(name)))
            yield
        finally:
            attacked.restore()

    return summary(attacked, list(_comparisons(attacked, asked, unmarked)))


Prompts = Iterable[Any] | PathLike

_TITLE_ROWS = 10
_FORMS = 'Give its text, {"prompt": ..., "system": ...}, or a list of chat messages.'


def _json(text: str, where: str) -> Any:
    try:
        return parse_json(text)
    except ValueError:
        raise EditMarkError(f"{where} is not JSON. Mend it, or give a .txt file with a prompt on each line.") from None


def _table(text: str, path: Path) -> list[dict[str, str]]:
    """The header is the first row with a cell that says "prompt": titles may come before it."""
    for delimiter in "\t,;" if path.suffix.lower() == ".tsv" else ",;\t":
        with suppress(csv.Error):
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
            rows = [row for row in reader if "".join(row).strip()]
            folded = [[cell.strip().casefold() for cell in row] for row in rows]
            if header := next((row for row in folded[:_TITLE_ROWS] if "prompt" in row), None):
                body = [rows[i] for i in range(folded.index(header), len(rows)) if folded[i] != header]
                if any("".join(row[len(header) :]).strip() for row in body):
                    raise EditMarkError(f"A row of {path} has more cells than its header. Quote prompts with commas.")
                return [{"prompt": ""} | dict(zip(header, row, strict=False)) for row in body]
    raise EditMarkError(f"{path} is not a table with a column headed 'prompt'. Check its header and its quotes.")


def _records(path: Path) -> Any:
    # Old tools end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    text, suffix = read_text(path, "prompts file").rstrip("\x1a").replace("\0", ""), path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        return _table(text, path)
    if suffix == ".json":
        return _json(text, str(path))
    lines = text.split("\n")
    if suffix in (".jsonl", ".ndjson"):
        return [_json(line, f"Line {i} of {path}") for i, line in enumerate(lines, 1) if line.strip()]
    return lines


def _texts(record: Any) -> tuple[Any, Any]:
    """The prompt and the system prompt. Of a conversation, the user's first turn counts."""
    if isinstance(record, Mapping):
        if isinstance(record.get("prompt"), str):
            return record["prompt"], record.get("system")
        record = record.get("messages") or record.get("prompt")
    if isinstance(record, list) and all(isinstance(turn, Mapping) for turn in record):
        first = {str(turn.get("role")): turn.get("content") for turn in reversed(record)}
        return first.get("user"), first.get("system")
    return record, None


def read_requests(source: Prompts, chat: bool) -> list[Request]:
    """Those with the same system prompt come together, to share it in a batch."""
    records = _records(Path(source)) if isinstance(source, (str, os.PathLike)) else source
    if isinstance(records, (Mapping, str)) or not isinstance(records, Iterable):
        raise EditMarkError("The prompts must be a list, or a text, JSON, JSON Lines or CSV file that holds one.")
    asked = []
    for number, record in enumerate(records, 1):
        prompt, system = _texts(record)
        if not isinstance(prompt, str) or not isinstance(system, str | None):
            raise EditMarkError(f"Prompt {number} has no text that can be asked. {_FORMS}")
        if re.search("[\ud800-\udfff]", f"{prompt}{system}"):
            raise EditMarkError(f"Prompt {number} is not valid Unicode. Mend or remove it.")
        if prompt.strip():
            asked.append((prompt.strip(), Context(chat, (system or "").strip() or None)))
    if not asked:
        raise EditMarkError("There are no prompts. Give at least one, or leave `prompts` out.")
    return sorted(asked, key=lambda request: request[1].system or "")
