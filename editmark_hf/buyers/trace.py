"""Naming the buyer whose copy a suspect derives from, or nobody."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..evidence.examining import Kinds, examine, named_kinds, open_case, shares_of
from ..evidence.kind import Case
from ..evidence.page import save_evidence
from ..evidence.records import QuestionRecord, make_records
from ..evidence.verdict import Verdict
from ..files import PathLike
from ..scheme import significance
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve
from ..suspects.function import Ask, as_suspect
from ..suspects.interface import Suspect
from ..suspects.interview import Heard, interview, require_heard
from . import leanings, ledger, listing, names
from .code import BuyerCode

# An average of copies often keeps a right number but shifts it, which is weaker evidence.
_IN_PLACE, _ELSEWHERE = 3, 1


@dataclass(frozen=True)
class Accusation:
    """`issued_at` is when the key's ledger says that the copy was made, and None if the name isn't in it.

    `evidence` is the kind that names the buyer. `records` are the replies, whichever it is.
    """

    buyer: str
    p_value: float
    records: tuple[QuestionRecord, ...] = field(repr=False)
    issued_at: str | None = None
    evidence: str = "replies"


@dataclass(frozen=True)
class Trace:
    """Whose copy a suspect derives from.

    Attributes:
        accusations: Each with `.buyer`, `.p_value`, `.records` and `.issued_at`, strongest first.
        p_value: The best candidate's, named or not. Like the accusations', it is corrected for `candidates`.
        verdict: The verdict on the owner's own mark.
        records: The replies to the buyers' questions.
        suspect: Who gave those. It differs from the verdict's only on a server with several models.
        original: The model that likelihoods were compared with, if any.
    """

    accusations: tuple[Accusation, ...]
    p_value: float
    candidates: int
    verdict: Verdict
    records: tuple[QuestionRecord, ...] = field(repr=False)
    suspect: str = field(default="", repr=False)
    original: str | None = field(default=None, repr=False)

    @property
    def command(self) -> str:
        """What repeats the trace, given the key's file and the list of buyers."""
        compared = " --original ORIGINAL" * bool(self.original)
        return self.verdict.command.replace("editmark verify", "editmark trace", 1) + f"{compared} --buyers BUYERS_FILE"

    @property
    def buyers(self) -> list[str]:
        """The names accused, strongest first."""
        return [accusation.buyer for accusation in self.accusations]

    def __bool__(self) -> bool:
        return bool(self.accusations)

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "buyers": self.buyers,
            "command": self.command,
            "accusations": [vars(a) | {"records": [r.to_dict() for r in a.records]} for a in self.accusations],
            "verdict": self.verdict.to_dict(),
            "records": [record.to_dict() for record in self.records],
        }

    def save_report(self, path: PathLike) -> Path:
        """Write the evidence as one self-contained HTML page."""
        return save_evidence(path, self.verdict, self)


def _score(
    code: BuyerCode, buyers: dict[str, str], heard: Sequence[Heard], tries: float, alpha: float
) -> tuple[float, tuple[Accusation, ...]]:
    """The best p-value, and the accusations. An innocent buyer's answers are independent of any other's copy."""
    match = significance.Match(code.questions, [one.lists for one in heard], _IN_PLACE, _ELSEWHERE)
    scores = {identity: match.scores(code.answers(identity)) for identity in buyers}
    # The union bound over buyers, ways of asking and kinds of evidence.
    p = {pair: significance.as_float(match.p(pair) * len(buyers) * Fraction(tries)) for pair in {*scores.values()}}
    named = sorted((identity for identity in buyers if p[scores[identity]] <= alpha), key=lambda i: p[scores[i]])
    accusations = (Accusation(buyers[i], p[scores[i]], make_records(code.answered(i), heard)) for i in named)
    return min(p.values()), tuple(accusations)


def _lean(
    case: Case, code: BuyerCode, buyers: dict[str, str], way: str, heard: Sequence[Heard], tries: float, alpha: float
) -> tuple[float, tuple[Accusation, ...]]:
    """The same, from likelihoods."""
    found = leanings.p_values(case, code, buyers, len(buyers), way)
    p = {identity: min(1.0, value * len(buyers) * tries) for identity, value in found.items()}
    accusations = (
        Accusation(buyers[i], p[i], make_records(code.answered(i), heard) if heard else (), evidence="likelihoods")
        for i in sorted(p, key=p.__getitem__)
        if p[i] <= alpha
    )
    return min(p.values(), default=1.0), tuple(accusations)


def _ledger(key: WatermarkKey) -> dict[str, ledger.Entry]:
    """Each buyer's first entry. A trace from a list of names must not fail for a damaged one."""
    return {names.identity(entry.buyer): entry for entry in reversed(ledger.entries(key, strict=False))}


def candidates(
    key: KeyLike, buyers: names.Buyers | None, column: str | None = None, encoding: str | None = None
) -> dict[str, str]:
    if isinstance(buyers, (str, os.PathLike)):
        issued = cache(lambda: _ledger(resolve(key)))
        buyers = listing.read_names(buyers, column, encoding, lambda line: names.identity(line) in issued())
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
    evidence: Kinds | None = None,
    original: Any = None,
) -> Trace:
    """Ask the owner's and the buyers' questions, and name each buyer whose answers the replies match.

    Args:
        ask: A function from prompt to reply text, or what `open_suspect` returns.
        buyers: A list of names, or a text or CSV file. By default, everyone in the key's ledger.
        alpha: The chance of naming any innocent buyer at all.
        evidence: As in `verify`. A buyer is named by replies or by a local model's likelihoods.
        original: The marked model that the copies were issued from. Comparing with it finds a far fainter buyer's mark.
    """
    key, suspect, kinds = resolve(key), as_suspect(ask), named_kinds(evidence)
    code, everyone, case = BuyerCode(key), candidates(key, buyers), open_case(suspect, key, samples, kinds, original)
    naming = ("replies", "likelihoods")[: 1 + suspect.local]
    if not (shares := shares_of([kind for kind in kinds or suspect.offers if kind in naming])):
        raise EditMarkError(f"That evidence names no buyer. Add {' or '.join(naming)} to it.")
    hearing = examine(replace(case, original=None), kinds, alpha)  # `original` has the owner's mark too.
    marked = next((found.way for kind, found in hearing.findings.items() if hearing.verdict.evidence[kind]), None)
    ways = suspect.like(marked) if marked else suspect.ways
    attempts, scored = [], []
    for way, heard in interview(suspect, code.questions, samples, ways) if "replies" in shares else ():
        attempts.append((way, heard))
        scored.append((*_score(code, everyone, heard, len(ways) / shares["replies"], alpha), way, heard))
        if scored[-1][1] and marked:
            break
    if "likelihoods" in shares and not any(attempt[1] for attempt in scored):
        for way in ways:
            heard, tries = dict(attempts).get(way, []), len(ways) / shares["likelihoods"]
            scored.append((*_lean(case, code, everyone, way, heard, tries, alpha), way, heard))
    p_value, accusations, way, heard = min(scored, key=lambda attempt: attempt[0])
    if accusations:
        dates = {identity: entry.issued_at for identity, entry in _ledger(key).items()}
        accusations = tuple(replace(one, issued_at=dates.get(names.identity(one.buyer))) for one in accusations)
    else:
        require_heard(suspect, attempts)
    records = make_records(code.questions, heard) if heard else ()
    compared = case.original.name if case.original else None
    return Trace(accusations, p_value, len(everyone), hearing.verdict, records, suspect.account(way).name, compared)
