"""Evidence from replies: how many of the key's numbers a suspect puts in their place, and what they spell."""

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
    """One question's evidence. `error` says why there is no reply, if there is none."""

    prompt: str = field(repr=False)
    expected: tuple[int, ...] = field(repr=False)
    replies: tuple[str, ...] = field(repr=False)
    numbers: tuple[int, ...] = field(repr=False)
    matches: int
    exact: bool
    check: bool
    error: str | None
    _question: Question = field(repr=False)

    @property
    def reply(self) -> str | None:
        return self.replies[0] if self.replies else None

    def to_dict(self) -> dict[str, Any]:
        fields = {name: value for name, value in asdict(self).items() if not name.startswith("_")}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields.items()}


def question_of(record: QuestionRecord) -> Question:
    """The question behind a record. It is no part of the record's public face."""
    return record._question  # noqa: SLF001


def make_records(questions: Sequence[Question], heard: Sequence[Heard]) -> tuple[QuestionRecord, ...]:
    return tuple(
        QuestionRecord(
            q.prompt,
            q.answer,
            one.replies,
            one.numbers,
            significance.score(significance.usable(q, one.numbers), q.answer),
            bool(q.answer) and one.numbers == q.answer,
            q.check,
            one.error,
            q,
        )
        for q, one in zip(questions, heard, strict=True)
    )


@dataclass(frozen=True, repr=False)
class Finding:
    """What the replies to one way of asking show. The p-values are yet to pay for anything else that was tried."""

    p: Fraction
    check_p: Fraction  # From the check questions alone.
    message: bytes | None
    records: tuple[QuestionRecord, ...]


def weigh(key: WatermarkKey, heard: Sequence[Heard]) -> Finding:
    questions, replies = key.questions(), [one.numbers for one in heard]
    records = make_records(questions, heard)
    p = (significance.paper_p if key.scheme == "paper" else significance.masked_p)(questions, replies)
    checks = [record for record in records if record.check]
    check_p = significance.masked_p([question_of(r) for r in checks], [r.numbers for r in checks])
    return Finding(p, check_p, secret_of(key).decode(questions, replies, len(key.message)), records)
