"""Naming the buyer whose copy a suspect derives from, or nobody."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..evidence.page import save_evidence
from ..evidence.replies import QuestionRecord, make_records
from ..evidence.verdict import Verdict
from ..evidence.verifying import verify
from ..files import PathLike
from ..scheme import significance
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve
from ..suspects.function import Ask, as_suspect
from ..suspects.interface import Suspect
from ..suspects.interview import Heard, interview, require_answers
from . import ledger, names
from .code import BuyerCode

# An average of copies often keeps a right number but shifts it, which is weaker evidence.
_IN_PLACE, _ELSEWHERE = 3, 1


@dataclass(frozen=True)
class Accusation:
    buyer: str
    p_value: float
    records: tuple[QuestionRecord, ...] = field(repr=False)


@dataclass(frozen=True)
class Trace:
    """Whose copy a suspect derives from.

    Attributes:
        accusations: Each with `.buyer`, `.p_value` and `.records`, strongest first.
        p_value: The best candidate's, named or not. Like the accusations', it is corrected for `candidates`.
        verdict: The verdict on the owner's own mark.
        records: The replies to the buyers' questions.
    """

    accusations: tuple[Accusation, ...]
    p_value: float
    candidates: int
    verdict: Verdict
    records: tuple[QuestionRecord, ...] = field(repr=False)

    @property
    def buyers(self) -> list[str]:
        """The names accused, strongest first."""
        return [accusation.buyer for accusation in self.accusations]

    def __bool__(self) -> bool:
        return bool(self.accusations)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "buyers": self.buyers,
            "accusations": [vars(a) | {"records": [r.to_dict() for r in a.records]} for a in self.accusations],
            "verdict": self.verdict.to_dict(),
            "records": [record.to_dict() for record in self.records],
        }

    def save_report(self, path: PathLike) -> Path:
        """Write the evidence as one self-contained HTML page."""
        return save_evidence(path, self.verdict, self)


def _score(
    code: BuyerCode, buyers: dict[str, str], heard: Sequence[Heard], tries: int, alpha: float
) -> tuple[float, tuple[Accusation, ...]]:
    """The best p-value, and the accusations. An innocent buyer's answers are independent of any other's copy."""
    places = [significance.usable(q, one.numbers) for q, one in zip(code.questions, heard, strict=True)]
    chance = significance.Chance(code.questions, places, _IN_PLACE, _ELSEWHERE)
    scores = {
        identity: sum(
            significance.score(found, answer, _IN_PLACE, _ELSEWHERE)
            for found, answer in zip(places, code.answers(identity), strict=True)
        )
        for identity in buyers
    }
    # The union bound over buyers and ways of asking.
    p = {points: significance.as_float(chance.at_least(points) * len(buyers) * tries) for points in {*scores.values()}}
    named = sorted((identity for identity in buyers if p[scores[identity]] <= alpha), key=lambda i: -scores[i])
    accusations = (Accusation(buyers[i], p[scores[i]], make_records(code.answered(i), heard)) for i in named)
    return min(p.values()), tuple(accusations)


def candidates(key: KeyLike, buyers: names.Buyers | None) -> dict[str, str]:
    if buyers is not None:
        return names.collect(buyers, strict=False)
    found = {names.identity(entry.buyer): entry.buyer for entry in ledger.entries(resolve(key))}
    if not found:
        raise EditMarkError("This key's ledger is empty on this machine. Give the buyers, or copy the ledger here.")
    return found


def trace(
    ask: Ask | Suspect,
    key: KeyLike,
    buyers: names.Buyers | None = None,
    *,
    samples: int = 1,
    alpha: float = DEFAULT_ALPHA,
) -> Trace:
    """Ask the owner's and the buyers' questions, and name each buyer whose answers the replies match.

    Args:
        ask: A function from prompt to reply text, or what `open_suspect` returns.
        buyers: A list of names, or a text or CSV file. By default, everyone in the key's ledger.
        alpha: The chance of naming any innocent buyer at all.
    """
    key, suspect = resolve(key), as_suspect(ask)
    code, everyone = BuyerCode(key), candidates(key, buyers)
    verdict = verify(suspect, key, samples=samples, alpha=alpha)
    ways = [verdict.way] if verdict.detected else suspect.ways
    attempts = []
    for _, heard in interview(suspect, code.questions, samples, ways):
        attempts.append((*_score(code, everyone, heard, len(ways), alpha), heard))
    p_value, accusations, heard = min(attempts, key=lambda attempt: attempt[0])
    if not accusations:
        for attempt in attempts:
            require_answers(suspect, attempt[2])
    return Trace(accusations, p_value, len(everyone), verdict, make_records(code.questions, heard))
