"""Choosing the kinds of evidence, giving each its share of alpha, and collecting them until one settles the case."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..config import require_int
from ..errors import EditMarkError, warn
from ..io.display import join_names
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..suspects.base import Suspect, UnsupportedEvidenceError
from ..suspects.options import ProseOptions
from . import likelihoods, replies
from .base import Case, Finding
from .verdict import Verdict, make_verdict

# Replies keep most of alpha, since the other kinds' p-values fall fast once they find anything.
ALPHA_WEIGHTS = {"replies": 8, "likelihoods": 1, "weights": 1, "prose": 1}
_NEEDS = {
    "replies": "a suspect that can be asked",
    "likelihoods": "a model, its files, or a server that gives log-probabilities",
    "weights": "a model or its files",
}

Kinds = Iterable[str] | str


@dataclass(frozen=True, repr=False)
class Examination:
    """A verdict, with the findings behind it."""

    verdict: Verdict
    findings: dict[str, Finding]
    inconclusive_reason: EditMarkError | None  # Why the verdict can't clear the suspect.


def parse_kinds(evidence: Kinds | None) -> list[str] | None:
    """Return the kinds that `evidence` names, in the order in which they are tried, or None if it names none."""
    if evidence is None:
        return None
    given = list(evidence) if isinstance(evidence, Iterable) and not isinstance(evidence, str) else [evidence]
    names = [name.strip().lower() for text in given for name in str(text).split(",")]
    if not names or (unknown := [name for name in names if name not in ALPHA_WEIGHTS]):
        listed = join_names([repr(name) for name in unknown]) if names else ""
        cause = f"There is no evidence named {listed}" if names else "`evidence` is empty"
        raise EditMarkError(f"{cause}. Choose from {', '.join(ALPHA_WEIGHTS)}, or leave it out.")
    return [kind for kind in ALPHA_WEIGHTS if kind in names]


def alpha_shares(kinds: Sequence[str]) -> dict[str, float]:
    """Split alpha among the kinds, as a weighted Bonferroni correction. The shares sum to 1."""
    return {kind: ALPHA_WEIGHTS[kind] / sum(map(ALPHA_WEIGHTS.__getitem__, kinds)) for kind in kinds}


def open_case(
    suspect: Suspect,
    key: WatermarkKey,
    samples: int,
    kinds: Sequence[str] | None,
    original: Any,
    prose: ProseOptions | None = None,
) -> Case:
    """Check that the suspect and the options suit the kinds of evidence, and open `original` if one of them uses it."""
    require_int("samples", samples, 1, 1000)
    case = Case(suspect, key, None, samples, bool(kinds), prose=prose or ProseOptions())
    for kind in kinds or ():
        if kind not in (*suspect.evidence_kinds, "prose"):  # Any suspect can write, but that costs tokens.
            raise EditMarkError(f"{suspect.name} offers no {kind}. That evidence takes {_NEEDS[kind]}.")
    if "prose" in (kinds or suspect.evidence_kinds):
        if original is None:
            raise EditMarkError("Prose is read with `original`. Give your unsealed model, or a close relative.")
        if suspect.recorded_text() is not None and (unused := sorted({*case.prose.given} - {"budget"})):
            raise EditMarkError(f"`{unused[0]}` is for a suspect that is asked. Leave it out for text that is written.")
    elif case.prose.given:
        raise EditMarkError(f"`{case.prose.given[0]}` is for prose. Name that in `evidence`, or leave it out.")
    elif original is not None and not suspect.local:
        text = f"`original` isn't used: comparing with it takes prose, or the weights of {suspect.name}."
        warn(text)
        return case
    if original is None or kinds == ["replies"]:
        return case
    from ..suspects.original import Original

    return replace(case, original=Original(original, suspect))


def _evaluate(kind: str, case: Case) -> Finding:
    """Evaluate one kind of evidence. Those that need torch are imported only now."""
    if kind == "weights":
        from . import weights

        return weights.evaluate(case)
    if kind == "prose":
        from . import prose

        return prose.evaluate(case)
    return (replies if kind == "replies" else likelihoods).evaluate(case)


def _found_in(case: Case, findings: dict[str, Finding], verdict: Verdict) -> str | None:
    """Say whether a mark that was detected in an adapter's model lies in the adapter, or in its base alone."""
    if any(one.p_adapter / verdict.evidence[kind].share <= verdict.alpha for kind, one in findings.items()):
        return "adapter"
    for kind in (kind for kind, one in verdict.evidence.items() if one.detected):
        if base := case.suspect.base_under(findings[kind].mode or findings[kind].model):
            with suppress(EditMarkError):  # Prose would take as many tokens again, and shows the same seal.
                alone = _evaluate("weights" if kind == "prose" else kind, replace(case, suspect=base))
                return "base" if alone.p / verdict.evidence[kind].share <= verdict.alpha else "adapter"
    return None


def collect_evidence(case: Case, kinds: Sequence[str] | None, alpha: float, *, thorough: bool = False) -> Examination:
    """Evaluate each kind in turn, and make the verdict.

    Unless the kinds were named or `thorough` is set, it stops once the verdict is provable, or for a server, detected.
    """
    shares = alpha_shares(kinds or case.suspect.evidence_kinds)
    suspect = case.suspect
    findings: dict[str, Finding] = {}
    untried: dict[str, str] = {}
    inconclusive: list[EditMarkError] = []
    for kind in shares:
        so_far = make_verdict(case, findings, shares, alpha) if findings and not (case.named or thorough) else None
        if so_far is not None and (so_far.provable if suspect.local else so_far.detected):
            untried[kind] = "It wasn't needed."
            continue
        try:
            findings[kind] = _evaluate(kind, replace(case, threshold=alpha * shares[kind]))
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
    verdict = make_verdict(case, findings, shares, alpha, untried)
    verdict = replace(verdict, found_in=_found_in(case, findings, verdict))
    return Examination(verdict, findings, next(iter(inconclusive), None))


def require_conclusive(examination: Examination) -> None:
    """Raise rather than clear a suspect that wasn't fully examined."""
    if examination.inconclusive_reason and not examination.verdict.detected:
        raise examination.inconclusive_reason


def verify_replies(suspect: Suspect, key: WatermarkKey, *, likeliest_only: bool = False) -> Verdict:
    """Judge the replies of the owner's own model. A missing reply is just a miss, and no error."""
    case = Case(suspect, key, likeliest_only=likeliest_only)
    return make_verdict(case, {"replies": replies.evaluate(case)}, {"replies": 1}, DEFAULT_ALPHA)
