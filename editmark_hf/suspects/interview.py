"""Putting questions to a suspect, and reading what it says, blind to the answers."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ..config import require_int
from ..errors import EditMarkError
from ..scheme.generator import Question
from . import reader
from .interface import Reply, Suspect


@dataclass(frozen=True, repr=False)
class Heard:
    """All that a suspect said to one question, and the numbers read from it."""

    replies: tuple[str, ...]
    numbers: tuple[int, ...]
    error: str | None = field(default=None)


def find_numbers(question: Question, reply: str) -> list[reader.Found]:
    return reader.read(reply, question.prompt, question.low, question.high, question.count)


def _merge(question: Question, samples: Sequence[Reply]) -> Heard:
    """The commonest number at each place. The expected answer plays no part."""
    replies = tuple(sample[: reader.MAX_REPLY_CHARS] for sample in samples if isinstance(sample, str))
    if not replies:
        return Heard((), (), str(samples[0]))
    readings = [[found.value for found in find_numbers(question, reply)] for reply in replies]
    numbers = []
    for place in range(max(map(len, readings))):
        votes = Counter(reading[place] for reading in readings if place < len(reading))
        numbers.append(max(votes, key=lambda n: (question.low <= n <= question.high, votes[n])))
    return Heard(replies, tuple(numbers))


def interview(
    suspect: Suspect, questions: Sequence[Question], samples: int = 1, ways: Sequence[str] | None = None
) -> Iterator[tuple[str, list[Heard]]]:
    """Ask in each way that the suspect offers, one way at a time, so that the caller may stop early."""
    require_int("samples", samples, 1, 1000)
    blind = [replace(question, answer=()) for question in questions]
    offered = False
    for way in ways or suspect.ways:
        replies = suspect.ask_all([question for question in blind for _ in range(samples)], way)
        if replies is not None:
            offered = True
            yield way, [_merge(q, replies[i * samples : (i + 1) * samples]) for i, q in enumerate(blind)]
    if not offered:
        raise EditMarkError(
            f"{suspect.name} answers on no known route. Give the API's base URL, such as http://127.0.0.1:8000/v1."
        )


def require_answers(suspect: Suspect, heard: Sequence[Heard]) -> None:
    """Silence clears nobody: a negative result stands only if every question got a reply."""
    missing = [str(number) for number, one in enumerate(heard, 1) if one.error]
    if missing:
        cause = next(one.error for one in heard if one.error)
        which = "any question" if len(missing) == len(heard) else f"question {', '.join(missing)} of {len(heard)}"
        raise EditMarkError(f"No verdict: {suspect.name} gave no reply to {which}. {cause}")
