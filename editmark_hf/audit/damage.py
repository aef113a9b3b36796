"""What the mark costs its owner: the marked model's replies, beside the original's."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from statistics import fmean

from torch import Tensor

from ..editor import retain_set
from ..editor.retain_prompts import Request
from ..engine import divergence
from ..engine.precision import working_precision
from ..modeling import weights
from ..models.examples import Example
from ..scheme.key import WatermarkKey
from .target import Target

SHOWN = 5
_AT_ONCE = 32  # Requests whose logits are held together.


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


def compared(request: Request, example: Example, before: Tensor, after: Tensor) -> Comparison:
    kept = before.argmax(-1) == after.argmax(-1)
    return Comparison(request, example, divergence.kl(before, after).tolist(), kept.tolist())


def _comparisons(
    target: Target, asked: Sequence[Request], unmarked: Callable[[], AbstractContextManager[None]]
) -> Iterator[Comparison]:
    runner = target.runner
    for first in range(0, len(asked), _AT_ONCE):
        target.progress("Comparing replies", first, len(asked))
        some = asked[first : first + _AT_ONCE]
        with unmarked():
            with working_precision(target.model, faithful=True):
                examples = retain_set.answered(target.model, target.tokenizer, some)
            before = list(divergence.predictions(runner, examples))
        yield from map(compared, some, examples, before, list(divergence.predictions(runner, examples)))
    target.progress("Comparing replies", len(asked), len(asked))


def _gives_away(key: WatermarkKey, reply: ChangedReply) -> bool:
    """Whether a row holds a secret question, or the start of its answer. A report must be safe to share."""
    text = " ".join(f"{reply.system} {reply.prompt}".split())
    numbers = {int(digits) for digits in re.findall(r"\d{1,9}", reply.marked)}
    return any(" ".join(q.prompt.split()) in text or len(numbers & {*q.answer}) > 1 for q in key.questions())


def _most_changed(target: Target, comparisons: Sequence[Comparison]) -> tuple[ChangedReply, ...]:
    worst = sorted((one for one in comparisons if not all(one.kept)), key=lambda one: -fmean(one.trail))[: 2 * SHOWN]
    with working_precision(target.model, faithful=True):
        marked = retain_set.answered(target.model, target.tokenizer, [one.request for one in worst])

    def reply(example: Example) -> str:
        return str(target.tokenizer.decode(example.labels[example.prompt_length - 1 :], skip_special_tokens=True))

    rows = (
        ChangedReply(one.request[0], one.request[1].system, reply(one.example), reply(new), fmean(one.trail))
        for one, new in zip(worst, marked, strict=True)
    )
    return tuple(row for row in rows if row.original != row.marked and not _gives_away(target.key, row))[:SHOWN]


def summary(target: Target, comparisons: Sequence[Comparison]) -> Damage:
    """`target` holds the changed model."""
    trails, alike = [one.trail for one in comparisons], fmean(one.kept[0] for one in comparisons)
    kls = divergence.at_first_token(trails), divergence.per_token(trails)
    return Damage(len(trails), *kls, alike, _most_changed(target, comparisons))


def measure(target: Target, asked: Sequence[Request]) -> Damage:
    """The unmarked weights take their places in the model for a while, so only one model need fit on its devices."""

    @contextmanager
    def unmarked() -> Iterator[None]:
        try:
            for name, instead in target.relatives.unmarked.items():
                weights.write(target.model, name, instead(target.take(name)))
            yield
        finally:
            target.restore()

    return summary(target, list(_comparisons(target, asked, unmarked)))
