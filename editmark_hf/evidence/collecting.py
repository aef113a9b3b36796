"""Choosing the kinds of evidence, giving each its share of alpha, and collecting them until one settles the case."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

from ..config import require_int
from ..errors import EditMarkError, EditMarkWarning
from ..io.display import join_names
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import Suspect, UnsupportedEvidenceError
from ..suspects.options import ProseOptions
from . import replies
from .base import Case, Finding
from .verdict import Verdict, make_verdict, require_alpha

# Each is a file with a `weigh`. Replies keep most of alpha: the others' p-values fall fast once they find anything.
ALPHA_WEIGHTS = {"replies": 8, "likelihoods": 1, "weights": 1, "prose": 1}
_NEEDS = {
    "replies": "a suspect that can be asked",
    "likelihoods": "a model, its files, or a server that gives log-probabilities",
    "weights": "a model or its files",
}

Kinds = Iterable[str] | str


@dataclass(frozen=True, repr=False)
class Examination:
    verdict: Verdict
    findings: dict[str, Finding]
    inconclusive_reason: EditMarkError | None  # Why it can't clear the suspect.


def parse_kinds(evidence: Kinds | None) -> list[str] | None:
    if evidence is None:
        return None
    given = list(evidence) if isinstance(evidence, Iterable) and not isinstance(evidence, str) else [evidence]
    names = [name.strip().lower() for text in given for name in str(text).split(",")]
    if not names or (unknown := [name for name in names if name not in ALPHA_WEIGHTS]):
        cause = (
            f"There is no evidence named {join_names([repr(name) for name in unknown])}"
            if names
            else "`evidence` is empty"
        )
        raise EditMarkError(f"{cause}. Choose from {', '.join(ALPHA_WEIGHTS)}, or leave it out.")
    return [kind for kind in ALPHA_WEIGHTS if kind in names]


def alpha_shares(kinds: Sequence[str]) -> dict[str, float]:
    return {kind: ALPHA_WEIGHTS[kind] / sum(map(ALPHA_WEIGHTS.__getitem__, kinds)) for kind in kinds}


def open_case(
    suspect: Suspect,
    key: WatermarkKey,
    samples: int,
    kinds: Sequence[str] | None,
    original: Any,
    prose: ProseOptions | None = None,
) -> Case:
    require_int("samples", samples, 1, 1000)
    case = Case(suspect, key, None, samples, bool(kinds), prose=prose or ProseOptions())
    for kind in kinds or ():
        if kind not in (*suspect.evidence_kinds, "prose"):  # Any suspect can write, but that costs tokens.
            raise EditMarkError(f"{suspect.name} offers no {kind}. That evidence takes {_NEEDS[kind]}.")
    if "prose" in (kinds or suspect.evidence_kinds):
        if original is None:
            raise EditMarkError("Prose is read with `original`. Give your unsealed model, or a close relative.")
        if suspect.written() is not None and (idle := sorted({*case.prose.given} - {"budget"})):
            raise EditMarkError(f"`{idle[0]}` is for a suspect that is asked. Leave it out for text that is written.")
    elif case.prose.given:
        raise EditMarkError(f"`{case.prose.given[0]}` is for prose. Name that in `evidence`, or leave it out.")
    elif original is not None and not suspect.local:
        text = f"`original` isn't used: comparing with it takes prose, or the weights of {suspect.name}."
        warnings.warn(text, EditMarkWarning, stacklevel=3)
        return case
    if original is None or kinds == ["replies"]:
        return case
    from ..suspects.original import Original

    return replace(case, original=Original(original, suspect))


def collect_evidence(case: Case, kinds: Sequence[str] | None, alpha: float, *, thorough: bool = False) -> Examination:
    """Unless the kinds were named or it is to be `thorough`, it stops at proof, or for a server at a detection."""
    shares, suspect = alpha_shares(kinds or case.suspect.evidence_kinds), case.suspect
    findings: dict[str, Finding] = {}
    untried: dict[str, str] = {}
    inconclusive: list[EditMarkError] = []
    for kind in shares:
        so_far = make_verdict(case, findings, shares, alpha) if findings and not (case.named or thorough) else None
        if so_far is not None and (so_far.provable if suspect.local else so_far.detected):
            untried[kind] = "It wasn't needed."
            continue
        try:
            findings[kind] = import_module(f".{kind}", __package__).weigh(replace(case, threshold=alpha * shares[kind]))
            inconclusive += filter(None, [findings[kind].inconclusive_reason])
        except UnsupportedEvidenceError as error:
            if case.named:
                raise EditMarkError(f"{suspect.name} offers no {kind}. {error}") from None
            untried[kind] = str(error)
        except EditMarkError as error:  # Another kind may do without whatever failed.
            if case.named or not (suspect.local or findings):
                raise
            inconclusive.append(error)
            untried[kind] = str(error)
    if not findings:
        raise inconclusive[0]
    if not inconclusive and (cause := suspect.inconclusive_reason()):
        inconclusive.append(EditMarkError(f"No verdict on {suspect.name}: {cause}"))
    return Examination(make_verdict(case, findings, shares, alpha, untried), findings, next(iter(inconclusive), None))


def examine(case: Case, kinds: Sequence[str] | None, alpha: float) -> Examination:
    """Raises, rather than clear a suspect that wasn't really heard."""
    require_alpha(alpha)
    examination = collect_evidence(case, kinds, alpha)
    if examination.inconclusive_reason and not examination.verdict.detected:
        raise examination.inconclusive_reason
    return examination


def verify_replies(suspect: Suspect, key: WatermarkKey, *, likeliest_only: bool = False) -> Verdict:
    """The owner's own model's replies, where no reply is just a miss. With `plainly`, only likeliest lists count."""
    case = Case(suspect, key, likeliest_only=likeliest_only)
    return make_verdict(case, {"replies": replies.evaluate(case)}, {"replies": 1}, DEFAULT_ALPHA)
