"""Evidence from replies: how many of the key's numbers a suspect gives, and what they spell."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any

from ..scheme import significance
from ..scheme.generator import Question
from ..scheme.key import WatermarkKey, secret_of
from ..suspects.interview import Heard


@dataclass(frozen=True)
class QuestionRecord:
    """One question's evidence.

    Attributes:
        numbers: The list that counted, of the `lists` that were found in the reply and paid for.
        matches: How many of the expected numbers it has in their place. `moved` counts those that it has elsewhere.
        error: Why there is no reply, if there is none.
    """

    prompt: str = field(repr=False)
    expected: tuple[int, ...] = field(repr=False)
    replies: tuple[str, ...] = field(repr=False)
    numbers: tuple[int, ...] = field(repr=False)
    matches: int
    exact: bool
    check: bool
    error: str | None
    _question: Question = field(repr=False)
    moved: int = 0
    lists: int = 1

    @property
    def reply(self) -> str | None:
        return self.replies[0] if self.replies else None

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in asdict(self).items() if not name.startswith("_")}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


def question_of(record: QuestionRecord) -> Question:
    """The question behind a record. It is no part of the record's public face."""
    return record._question  # noqa: SLF001


def _record(question: Question, heard: Heard) -> QuestionRecord:
    tries = significance.Tries(question, heard.lists)
    numbers = heard.lists[tries.shown(question.answer)]
    places = significance.usable(question, numbers)
    return QuestionRecord(
        question.prompt,
        question.answer,
        heard.replies,
        numbers,
        significance.score(places, question.answer),
        bool(question.answer) and numbers == question.answer,
        question.check,
        heard.error,
        question,
        moved=significance.score(places, question.answer, in_place=0, elsewhere=1),
        lists=len(tries.prices),
    )


def make_records(questions: Sequence[Question], heard: Sequence[Heard]) -> tuple[QuestionRecord, ...]:
    return tuple(_record(question, one) for question, one in zip(questions, heard, strict=True))


@dataclass(frozen=True, repr=False)
class Finding:
    """What the replies to one way of asking show. The p-values are yet to pay for anything else that was tried."""

    p: Fraction
    check_p: Fraction  # From the check questions alone.
    message: bytes | None
    records: tuple[QuestionRecord, ...]


def weigh(key: WatermarkKey, heard: Sequence[Heard]) -> Finding:
    questions, replies = key.questions(), [one.lists for one in heard]
    records = make_records(questions, heard)
    p = (significance.paper_p if key.scheme == "paper" else significance.masked_p)(questions, replies)
    checks = [index for index, question in enumerate(questions) if question.check]
    check_p = significance.masked_p([questions[i] for i in checks], [replies[i] for i in checks])
    message = secret_of(key).decode(questions, [record.numbers for record in records], len(key.message))
    return Finding(p, check_p, message, records)
