"""`trace`: naming the buyer whose copy a suspect derives from, or nobody."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy

from ..errors import EditMarkError, warn
from ..evidence.base import Case
from ..evidence.collecting import (
    Kinds,
    alpha_shares,
    collect_evidence,
    open_case,
    parse_kinds,
    require_conclusive,
)
from ..evidence.records import QuestionRecord, make_records
from ..evidence.verdict import Verdict, require_alpha, save_evidence
from ..io.files import PathLike
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import KeyLike, load_notes, resolve_key
from ..suspects.asking import ParsedReply, ask_questions, require_complete_replies
from ..suspects.base import Ask, Suspect, as_suspect
from . import ledger, names
from .candidates import Array, Candidates, p_values_from_logprobs, p_values_from_replies
from .questions import BuyerQuestions


@dataclass(frozen=True)
class Accusation:
    """A buyer whom the evidence names.

    Attributes:
        records: The replies, whichever kind of evidence names the buyer.
        issued_at: When the ledger says that their copy of `release` was made, or without one, their first copy. It is
            None if the name isn't in the ledger.
        evidence: The kind that names the buyer.
        release: The release whose copy it is. None if they had several, and nothing shows which.
        copies: When they got each release, by its name.
    """

    buyer: str
    p_value: float
    records: tuple[QuestionRecord, ...] = field(repr=False)
    issued_at: str | None = None
    evidence: str = "replies"
    release: str | None = None
    copies: dict[str, str] = field(default_factory=dict, repr=False, hash=False)


@dataclass(frozen=True)
class Trace:
    """Whose copy a suspect derives from.

    Attributes:
        accusations: Each with `.buyer`, `.p_value`, `.records` and `.issued_at`, strongest first.
        p_value: The best candidate's, named or not. Like the accusations', it is corrected for `candidates`.
        verdict: The verdict on the owner's own mark.
        records: The replies to the buyers' questions.
        suspect: Who gave those. It differs from the verdict's only on a server with several models.
        original: The name of the model that was given as `marked`, if any.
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
        """The command that repeats the trace, given the key's file and the list of buyers."""
        compared = " --marked MARKED" if self.original else ""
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

    def save_report(
        self, path: PathLike, *, owner: str | None = None, release: str | None = None, show: bool = False
    ) -> Path:
        """Write the evidence as one self-contained HTML page. The keywords are those of `Verdict.save_report`."""
        return save_evidence(path, self.verdict, self, owner=owner, release=release, show=show)


@dataclass(frozen=True, repr=False)
class _Test:
    """One kind of evidence in one mode. Its p-values have a Bonferroni correction for all names, modes and kinds."""

    kind: str
    best: float
    named: dict[str, float]  # By identity.
    mode: str | None = None

    @classmethod
    def of(cls, kind: str, identities: Sequence[str], p: Array, alpha: float, mode: str | None = None) -> "_Test":
        named = {identities[index]: float(p[index]) for index in numpy.flatnonzero(p <= alpha).tolist()}
        return cls(kind, float(p.min(initial=1.0)), named, mode)


def _tests(
    case: Case,
    candidates: Candidates,
    shares: dict[str, float],
    marked: str | None,
    alpha: float,
    replies: dict[str, Sequence[ParsedReply]],
    unread: list[EditMarkError],
) -> Iterator[_Test]:
    """Yield the tests of the buyers' seals, replies and logprobs, in that order.

    `marked` is the mode in which the owner's mark showed. The replies also go into `replies`, and why any model's
    weights weren't read into `unread`.
    """
    suspect = case.suspect
    named = False
    if "weights" in shares:
        from .candidates import p_values_from_weights  # It needs torch, which tracing a server doesn't.

        try:
            p = p_values_from_weights(case, candidates, unread) * len(candidates) / shares["weights"]
        except EditMarkError as error:  # The other kinds may do without whatever failed.
            if case.named:
                raise
            warn(f"No buyer's seal was looked for. {error}")
        else:
            yield (test := _Test.of("weights", candidates.identities, p, alpha))
            named = bool(test.named)
    if shares.keys() == {"weights"}:
        return
    try:
        modes = suspect.related_modes(marked) if marked else suspect.modes
    except EditMarkError:  # Its weights may be read, though it doesn't load.
        if named:
            return
        raise
    for mode, parsed in (
        ask_questions(suspect, candidates.questions, case.samples, modes) if "replies" in shares else ()
    ):
        replies[mode] = parsed
        p = p_values_from_replies(candidates, parsed, len(modes) / shares["replies"])
        yield (test := _Test.of("replies", candidates.identities, p, alpha, mode))
        named = named or bool(test.named)
        if test.named and marked:
            break
    for mode in modes if "likelihoods" in shares and not named else ():
        found = p_values_from_logprobs(case, candidates, mode)
        p = numpy.array([*found.values()]) * len(candidates) * len(modes) / shares["likelihoods"]
        yield _Test.of("likelihoods", [*found], p, alpha, mode)


def _require_neutral_base(case: Case, candidates: Candidates, shares: dict[str, float], alpha: float) -> None:
    """Refuse a base that the examiner chose, if it is a buyer's copy. Any adapter on it would name that buyer."""
    base = case.suspect.base_under(None)
    if base and any(
        test.named for test in _tests(replace(case, suspect=base), candidates, shares, None, alpha, {}, [])
    ):
        raise EditMarkError(
            "The `base` that you gave is itself a buyer's copy, so any adapter on it would name that buyer. "
            "Give the marked model that the copies were issued from."
        )


def _which_release(case: Case, copies: Collection[str], given: str | None) -> str | None:
    """Return which of a buyer's releases a suspect is a copy of: the one that is given, or else the nearest."""
    if given:
        return given if given in copies else None
    if len(copies) < 2:
        return next(iter(copies), "") or None
    notes = [note for note in load_notes(case.key) if note.name in copies]
    if not case.suspect.local or len(notes) != len(copies):
        return None
    from ..marking.weight_samples import closest_release  # It needs torch, which tracing a server doesn't.

    readers = (reader for reader in case.suspect.tensor_readers() if not isinstance(reader, EditMarkError))
    return note.name if (note := closest_release(readers, notes)) else None


def _accusations(
    case: Case,
    candidates: Candidates,
    tests: Sequence[_Test],
    replies: dict[str, Sequence[ParsedReply]],
    mode: str | None,
    given_release: str | None,
) -> tuple[Accusation, ...]:
    """Name each buyer once, by their strongest evidence. Only the best mode counts, so that one model is meant."""
    strongest: dict[str, tuple[float, str]] = {}
    for test in (test for test in tests if test.mode in (None, mode)):
        for identity, p in test.named.items():
            strongest[identity] = min((p, test.kind), strongest.get(identity, (1.0, "")))
    issued = ledger.copies_by_buyer(case.key, strongest) if strongest else {}
    parsed = replies.get(mode or "")
    which_release = cache(partial(_which_release, case, given=given_release))  # It may read the suspect's weights.
    accusations = []
    for identity, (p, kind) in sorted(strongest.items(), key=lambda item: item[1]):
        records = make_records(candidates.buyer_questions.answered(identity), parsed) if parsed else ()
        copies = issued.get(identity, {})
        release = which_release(frozenset(copies))
        issued_at = copies[release] if release else min(copies.values(), default=None)
        accusations.append(Accusation(candidates.names[identity], p, records, issued_at, kind, release, copies))
    return tuple(accusations)


def read_candidates(
    key: WatermarkKey, buyers: names.Buyers | None, column: str | None = None, encoding: str | None = None
) -> dict[str, str]:
    """Return the candidates' names by identity: those given, or else everyone in the ledger."""
    if buyers is not None:
        return names.collect(ledger.read_buyers(key, buyers, column, encoding, tracing=True), strict=False)
    found = {names.identity(entry.buyer): entry.buyer for entry in ledger.entries(key)}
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
    release: str | None = None,
    marked: Any = None,
) -> Trace:
    """Ask the owner's and the buyers' questions, and name each buyer whose answers or seal the suspect has.

    Args:
        ask: A function from prompt to reply text, or what `open_suspect` returns.
        buyers: A list of names, or a text, CSV or JSON file. By default, everyone in the key's ledger.
        alpha: The chance of naming any innocent buyer at all.
        evidence: As in `verify`. A server's buyer is named by replies alone. With `["weights"]`, nothing is loaded.
        marked: The marked model that the copies were issued from. Comparing with it names far more colluders.
        original: Another name for `marked`.
        release: The release that the suspect derives from, if you know. It only chooses which copy's date is cited.
            By default the suspect's weights decide that.
    """
    if marked is not None and original is not None:
        raise EditMarkError("The model that the copies were issued from is given twice. Give only `marked`.")
    original = original if marked is None else marked
    key = resolve_key(key)
    suspect = as_suspect(ask)
    kinds = parse_kinds(evidence)
    candidates = Candidates(BuyerQuestions(key), read_candidates(key, buyers))
    if release is not None and all(entry.release != release for entry in ledger.iter_entries(key, strict=False)):
        raise EditMarkError(f"The ledger has no copy of the release {release!r}. See `editmark ledger`.")
    offered = suspect.evidence_kinds if suspect.local else ("replies",)
    if "prose" in (kinds or ()):
        raise EditMarkError("Prose names no buyer. Leave it out, and look for your own seal with `editmark verify`.")
    case = open_case(suspect, key, samples, kinds, original)
    if not (shares := alpha_shares([kind for kind in kinds or offered if kind in offered])):
        raise EditMarkError("That evidence names no buyer. Add replies to it.")
    require_alpha(alpha)
    examination = collect_evidence(replace(case, original=None), kinds, alpha)  # `original` has the owner's mark too.
    require_conclusive(examination)
    replies: dict[str, Sequence[ParsedReply]] = {}
    unread: list[EditMarkError] = []
    owners_mode = next(
        (one.mode for kind, one in examination.findings.items() if examination.verdict.evidence[kind]), None
    )
    tests = sorted(_tests(case, candidates, shares, owners_mode, alpha, replies, unread), key=lambda test: test.best)
    if suspect.has_chosen_base() and any(test.named for test in tests):
        _require_neutral_base(case, candidates, shares, alpha)
    mode = next((test.mode for test in tests if test.mode), None)
    accusations = _accusations(case, candidates, tests, replies, mode, release)
    if not accusations:
        require_complete_replies(suspect, replies.items())
        if unread:
            raise unread[0]
    records = make_records(candidates.questions, replies[mode]) if mode in replies else ()
    who = suspect.describe(mode).name if mode else examination.verdict.suspect
    compared = case.original.name if case.original else None
    return Trace(accusations, tests[0].best, len(candidates), examination.verdict, records, who, compared)
