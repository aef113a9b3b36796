"""One question's reply, set beside the key's answer."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from ..scheme import significance
from ..scheme.generator import Question
from ..suspects.asking import ParsedReply


@dataclass(frozen=True)
class QuestionRecord:
    """One question's evidence.

    Attributes:
        numbers: The list that counted, of the `lists` that were found in the reply and corrected for.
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
    """Return the question behind a record. It isn't a public attribute."""
    return record._question  # noqa: SLF001


def _record(question: Question, parsed: ParsedReply) -> QuestionRecord:
    """Compare the list that counts in one reply with the question's answer."""
    lists = significance.ReplyLists(question, parsed.lists)
    numbers = parsed.lists[lists.shown(question.answer)]
    places = significance.number_positions(question, numbers)
    return QuestionRecord(
        question.prompt,
        question.answer,
        parsed.replies,
        numbers,
        significance.score(places, question.answer),
        bool(question.answer) and numbers == question.answer,
        question.check,
        parsed.error,
        question,
        moved=significance.score(places, question.answer, in_place=0, elsewhere=1),
        lists=len(lists.penalties),
    )


def make_records(questions: Sequence[Question], parsed: Sequence[ParsedReply]) -> tuple[QuestionRecord, ...]:
    return tuple(_record(question, one) for question, one in zip(questions, parsed, strict=True))


def exact_share(records: Sequence[QuestionRecord]) -> float:
    return sum(record.exact for record in records) / max(1, len(records))
