"""Measuring what the mark costs its owner: the marked model's replies, beside the original's."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from statistics import fmean

from torch import Tensor

from ..editor import retain_set
from ..editor.retain_prompts import Request
from ..engine import divergence
from ..engine.batches import Example
from ..engine.precision import working_precision
from ..io.records import Texts, read_prompts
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
    """How far the mark moved replies, in nats, along the first 16 tokens of the original's greedy ones.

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
    token_kls: list[float]
    same_token: list[bool]  # At each token, whether the likeliest one is the same.


def compare_reply(request: Request, example: Example, before: Tensor, after: Tensor) -> Comparison:
    same_token = before.argmax(-1) == after.argmax(-1)
    return Comparison(request, example, divergence.token_kl(before, after).tolist(), same_token.tolist())


def _comparisons(
    attacked: AttackedModel, requests: Sequence[Request], unmarked: Callable[[], AbstractContextManager[None]]
) -> Iterator[Comparison]:
    """Compare the two models on each request. Inside `unmarked`, the model holds the original's weights."""
    runner = attacked.runner
    for first in range(0, len(requests), _BATCH):
        attacked.progress("Comparing replies", first, len(requests))
        batch = requests[first : first + _BATCH]
        with unmarked():
            with working_precision(attacked.model, lossless=True):
                examples = retain_set.generate_replies(attacked.model, attacked.tokenizer, batch)
            before = list(divergence.predictions(runner, examples))
        yield from map(compare_reply, batch, examples, before, list(divergence.predictions(runner, examples)))
    attacked.progress("Comparing replies", len(requests), len(requests))


def _reveals_secret(key: WatermarkKey, reply: ChangedReply) -> bool:
    """Say whether a row holds a secret question, or the start of its answer. A report must be safe to share."""
    text = " ".join(f"{reply.system} {reply.prompt}".split())
    numbers = {int(digits) for digits in re.findall(r"\d{1,9}", reply.marked)}
    return any(" ".join(q.prompt.split()) in text or len(numbers & {*q.answer}) > 1 for q in key.questions())


def _most_changed(attacked: AttackedModel, comparisons: Sequence[Comparison]) -> tuple[ChangedReply, ...]:
    """Return the replies with the highest KL among those that differ, as both models write them."""
    changed = [one for one in comparisons if not all(one.same_token)]
    worst = sorted(changed, key=lambda one: -fmean(one.token_kls))[: 2 * SHOWN]
    with working_precision(attacked.model, lossless=True):
        marked = retain_set.generate_replies(attacked.model, attacked.tokenizer, [one.request for one in worst])

    def reply(example: Example) -> str:
        return str(attacked.tokenizer.decode(example.labels[example.prompt_length - 1 :], skip_special_tokens=True))

    rows = (
        ChangedReply(one.request[0], one.request[1].system, reply(one.example), reply(new), fmean(one.token_kls))
        for one, new in zip(worst, marked, strict=True)
    )
    return tuple(row for row in rows if row.original != row.marked and not _reveals_secret(attacked.key, row))[:SHOWN]


def summary(attacked: AttackedModel, comparisons: Sequence[Comparison]) -> Damage:
    """Summarise the comparisons. `attacked` holds the changed model."""
    token_kls = [one.token_kls for one in comparisons]
    alike = fmean(one.same_token[0] for one in comparisons)
    kls = divergence.first_token_mean_kl(token_kls), divergence.mean_kl(token_kls)
    return Damage(len(token_kls), *kls, alike, _most_changed(attacked, comparisons))


def measure_damage(attacked: AttackedModel, requests: Sequence[Request]) -> Damage:
    """Compare the marked model with the unmarked one. They take turns in one model, so only one need fit in memory."""

    @contextmanager
    def unmarked() -> Iterator[None]:
        try:
            for name, other_values in attacked.relatives.unmarked.items():
                weights.write(attacked.model, name, other_values(attacked.take(name)))
            yield
        finally:
            attacked.restore()

    return summary(attacked, list(_comparisons(attacked, requests, unmarked)))


def read_requests(source: Texts, chat: bool) -> list[Request]:
    """Read the user's prompts. Those with the same system prompt come together, to share it in a batch."""
    requests = [(prompt, Context(chat, system)) for prompt, system in read_prompts(source)]
    return sorted(requests, key=lambda request: request[1].system or "")
