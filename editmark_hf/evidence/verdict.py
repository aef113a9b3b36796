"""The paper's Decoder, and the verdict that its evidence supports."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from ..config import require_number
from ..files import PathLike, timestamp
from ..scheme import significance
from ..scheme.generator import Question
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve
from ..suspects.interview import Ask, Heard, Suspect, as_suspect, interview, require_answers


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


@dataclass(frozen=True)
class Verdict:
    """What a suspect's replies show.

    Attributes:
        detected: Whether `p_value` is at most `alpha`.
        p_value: How often an innocent model would match this well, for a key made before the suspect was seen.
        provable: Whether the check questions alone reach 2^-64, which rules out a key forged afterwards.
        esr: The share of questions answered exactly.
        message: The message read from the replies, if its check holds.
        way: How the suspect was asked for these records, such as "chat" or "raw".
    """

    detected: bool
    p_value: float
    provable: bool
    esr: float
    message: bytes | None = field(repr=False)
    records: tuple[QuestionRecord, ...] = field(repr=False)
    check_p_value: float = field(repr=False)
    alpha: float = field(repr=False)
    scheme: str = field(repr=False)
    commitment: str = field(repr=False)
    suspect: str = field(repr=False)
    revision: str | None = field(repr=False)
    way: str = field(repr=False)
    asked_at: str = field(repr=False)

    def __bool__(self) -> bool:
        """`if verdict:` must not accuse every model."""
        return self.detected

    @property
    def unanswered(self) -> list[int]:
        """The indices in `records` of questions that got no reply."""
        return [index for index, record in enumerate(self.records) if record.error]

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. They hold the questions and answers, though not the secret."""
        return vars(self) | {
            "message": None if self.message is None else message_text(self.message),
            "message_hex": None if self.message is None else self.message.hex(),
            "records": [record.to_dict() for record in self.records],
            "unanswered": self.unanswered,
        }

    def save_report(self, path: PathLike) -> Path:
        """Write the evidence as one self-contained HTML page."""
        from .page import save_evidence

        return save_evidence(path, self)


def message_text(message: bytes) -> str:
    return message.decode(errors="backslashreplace")


def require_alpha(alpha: float) -> None:
    require_number("alpha", alpha, 1e-300, 0.05)


def judge(key: WatermarkKey, suspect: Suspect, way: str, heard: Sequence[Heard], alpha: float) -> Verdict:
    questions, replies, tries = key.questions(), [one.numbers for one in heard], len(suspect.ways)
    records = make_records(questions, heard)
    p = tries * (significance.paper_p if key.scheme == "paper" else significance.masked_p)(questions, replies)
    checks = [record for record in records if record.check]
    check_p = tries * significance.masked_p([r._question for r in checks], [r.numbers for r in checks])
    detected = p <= alpha
    return Verdict(
        detected=detected,
        p_value=significance.as_float(p),
        provable=detected and check_p <= significance.PROVABLE,
        esr=sum(record.exact for record in records) / len(records),
        # The paper's scheme has no check, so any well-formed reply would spell some message.
        message=key._read_message(replies) if checks or detected else None,
        records=records,
        check_p_value=significance.as_float(check_p),
        alpha=alpha,
        scheme=key.scheme,
        commitment=key.commitment,
        suspect=suspect.name,
        revision=suspect.revision,
        way=way,
        asked_at=timestamp(),
    )


def verify(ask: Ask | Suspect, key: KeyLike, *, samples: int = 1, alpha: float = DEFAULT_ALPHA) -> Verdict:
    """Put the key's questions to `ask`, a function from prompt to reply text, and judge the replies.

    With `samples` above 1, each question is asked that often and the replies are merged by majority.
    """
    key, suspect = resolve(key), as_suspect(ask)
    require_alpha(alpha)
    attempts = []
    for way, heard in interview(suspect, key.questions(), samples):
        attempts.append((judge(key, suspect, way, heard, alpha), heard))
        if attempts[-1][0].esr == 1:
            break
    best = min((verdict for verdict, _ in attempts), key=lambda verdict: (verdict.p_value, -verdict.esr))
    if not best.detected:
        for _, heard in attempts:
            require_answers(suspect, heard)
    return best
