"""Naming the buyer whose copy a suspect derives from, or nobody."""

import os
import warnings
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any

import numpy

from ..errors import EditMarkError, EditMarkWarning
from ..evidence.base import Case
from ..evidence.collecting import Examination, Kinds, alpha_shares, examine, open_case, parse_kinds
from ..evidence.records import QuestionRecord, make_records
from ..evidence.verdict import Verdict, save_evidence
from ..io.files import PathLike
from ..scheme import significance
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, resolve_key
from ..suspects.asking import ParsedReply, ask_questions, require_complete_replies
from ..suspects.base import Ask, Suspect, as_suspect
from . import ledger, names
from .candidates import Array, Candidates, p_values_from_logprobs
from .questions import BuyerQuestions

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


@dataclass(frozen=True, repr=False)
class _Attempt:
    """One kind of evidence in one way. Its p-values have paid for all names, ways and kinds, by the union bound."""

    kind: str
    best: float
    named: dict[str, float]  # By identity.
    mode: str | None = None

    @classmethod
    def of(cls, kind: str, identities: Sequence[str], p: Array, alpha: float, mode: str | None = None) -> "_Attempt":
        named = {identities[index]: float(p[index]) for index in numpy.flatnonzero(p <= alpha).tolist()}
        return cls(kind, float(p.min(initial=1.0)), named, mode)


def _by_replies(candidates: Candidates, parsed: Sequence[ParsedReply], tries: float) -> Array:
    """An innocent buyer's answers are independent of any other's copy."""
    match = significance.ReplyScorer(candidates.code.questions, [one.lists for one in parsed], _IN_PLACE, _ELSEWHERE)
    pairs, which = numpy.unique(candidates.scores(match), axis=0, return_inverse=True)
    price = len(candidates) * Fraction(tries)
    return numpy.array([significance.as_float(match.p(tuple(pair)) * price) for pair in pairs.tolist()])[which.ravel()]


def _attempts(
    case: Case,
    candidates: Candidates,
    shares: dict[str, float],
    examination: Examination,
    alpha: float,
    said: dict[str, Sequence[ParsedReply]],
) -> Iterator[_Attempt]:
    """The replies to the buyers' questions go into `said`, by way."""
    suspect, named = case.suspect, False
    if "weights" in shares:
        from .candidates import p_values_from_weights  # It needs torch, which tracing a server doesn't.

        try:
            p = p_values_from_weights(case, candidates) * len(candidates) / shares["weights"]
        except EditMarkError as error:  # The other kinds may do without whatever failed.
            if case.named:
                raise
            warnings.warn(f"No buyer's seal was looked for. {error}", EditMarkWarning, stacklevel=3)
        else:
            yield (attempt := _Attempt.of("weights", candidates.identities, p, alpha))
            named = bool(attempt.named)
    if shares.keys() == {"weights"}:
        return
    marked = next((one.mode for kind, one in examination.findings.items() if examination.verdict.evidence[kind]), None)
    try:
        modes = suspect.like(marked) if marked else suspect.modes
    except EditMarkError:  # Its weights may be read, though it doesn't load.
        if named:
            return
        raise
    for mode, parsed in (
        ask_questions(suspect, candidates.code.questions, case.samples, modes) if "replies" in shares else ()
    ):
        said[mode], p = parsed, _by_replies(candidates, parsed, len(modes) / shares["replies"])
        yield (attempt := _Attempt.of("replies", candidates.identities, p, alpha, mode))
        named = named or bool(attempt.named)
        if attempt.named and marked:
            break
    for mode in modes if "likelihoods" in shares and not named else ():
        found = p_values_from_logprobs(case, candidates, mode)
        p = numpy.array([*found.values()]) * len(candidates) * len(modes) / shares["likelihoods"]
        yield _Attempt.of("likelihoods", [*found], p, alpha, mode)


def _issue_dates(key: WatermarkKey, wanted: Container[str] | None = None) -> dict[str, str]:
    """When each buyer's first copy was made. A trace from a list of names must not fail for a damaged entry."""
    dates: dict[str, str] = {}
    for entry in ledger.iter_entries(key, strict=False):
        identity = names.identity(entry.buyer)
        if wanted is None or identity in wanted:
            dates[identity] = min(entry.issued_at, dates.get(identity, entry.issued_at))
    return dates


def _accusations(
    key: WatermarkKey,
    candidates: Candidates,
    attempts: Sequence[_Attempt],
    said: dict[str, Sequence[ParsedReply]],
    mode: str | None,
) -> tuple[Accusation, ...]:
    """Each buyer once, by their strongest evidence. Only the best way counts, so that one model is meant."""
    strongest: dict[str, tuple[float, str]] = {}
    for attempt in (attempt for attempt in attempts if attempt.mode in (None, mode)):
        for identity, p in attempt.named.items():
            strongest[identity] = min((p, attempt.kind), strongest.get(identity, (1.0, "")))
    dates, parsed = _issue_dates(key, strongest) if strongest else {}, said.get(mode or "")
    return tuple(
        Accusation(
            candidates.names[one],
            p,
            make_records(candidates.code.answered(one), parsed) if parsed else (),
            dates.get(one),
            kind,
        )
        for one, (p, kind) in sorted(strongest.items(), key=lambda item: item[1])
    )


def read_candidates(
    key: KeyLike, buyers: names.Buyers | None, column: str | None = None, encoding: str | None = None
) -> dict[str, str]:
    if isinstance(buyers, (str, os.PathLike)):
        issued = cache(lambda: _issue_dates(resolve_key(key)))
        buyers = names.read_names(buyers, column, encoding, lambda line: names.identity(line) in issued())
    if buyers is not None:
        return names.collect(buyers, strict=False)
    found = {names.identity(entry.buyer): entry.buyer for entry in ledger.entries(resolve_key(key))}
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
    """Ask the owner's and the buyers' questions, and name each buyer whose answers or seal the suspect has.

    Args:
        ask: A function from prompt to reply text, or what `open_suspect` returns.
        buyers: A list of names, or a text or CSV file. By default, everyone in the key's ledger.
        alpha: The chance of naming any innocent buyer at all.
        evidence: As in `verify`. A server's buyer is named by replies alone. With `["weights"]`, nothing is loaded.
        original: The marked model that the copies were issued from. Comparing with it names far more colluders.
    """
    key, suspect, kinds = resolve_key(key), as_suspect(ask), parse_kinds(evidence)
    candidates, offered = (
        Candidates(BuyerQuestions(key), read_candidates(key, buyers)),
        suspect.evidence_kinds if suspect.local else ("replies",),
    )
    if "prose" in (kinds or ()):
        raise EditMarkError("Prose names no buyer. Leave it out, and look for your own seal with `verify`.")
    case = open_case(suspect, key, samples, kinds, original)
    if not (shares := alpha_shares([kind for kind in kinds or offered if kind in offered])):
        raise EditMarkError("That evidence names no buyer. Add replies to it.")
    examination = examine(replace(case, original=None), kinds, alpha)  # `original` has the owner's mark too.
    said: dict[str, Sequence[ParsedReply]] = {}
    attempts = sorted(_attempts(case, candidates, shares, examination, alpha, said), key=lambda attempt: attempt.best)
    mode = next((attempt.mode for attempt in attempts if attempt.mode), None)
    accusations = _accusations(key, candidates, attempts, said, mode)
    if not accusations:
        require_complete_replies(suspect, said.items())
    records = make_records(candidates.code.questions, said[mode]) if mode in said else ()
    who = suspect.describe(mode).name if mode else examination.verdict.suspect
    compared = case.original.name if case.original else None
    return Trace(accusations, attempts[0].best, len(candidates), examination.verdict, records, who, compared)
