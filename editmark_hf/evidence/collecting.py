"""Choosing the kinds of evidence, giving each its share of alpha, and collecting them until one settles the case."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ..config import require_int
from ..errors import EditMarkError, warn
from ..io.display import join_names
from ..scheme.key import WatermarkKey
from ..scheme.significance import DEFAULT_ALPHA
from ..scheme.store import is_sealed
from ..suspects.base import Suspect, UnsupportedEvidenceError
from ..suspects.options import ProseOptions
from . import likelihoods, replies
from .base import Case, Finding
from .verdict import Verdict, make_verdict, strongest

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
    names = ["weights" if name == "seal" else name for name in names]  # Pages and tables call it the seal.
    if not names or (unknown := [name for name in names if name not in ALPHA_WEIGHTS]):
        listed = join_names([repr(name) for name in unknown]) if names else ""
        cause = f"There is no evidence named {listed}" if names else "`evidence` is empty"
        raise EditMarkError(f"{cause}. Choose from replies, likelihoods, seal and prose, or leave it out.")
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
        raise EditMarkError(f'`{case.prose.given[0]}` is for prose. Give "prose" as `evidence`, or leave it out.')
    elif original is not None and not suspect.local:
        text = f"`original` isn't used: comparing with it takes prose, or the weights of {suspect.name}."
        warn(text)
        return case
    if original is None or kinds == ["replies"]:
        return case
    from ..suspects.original import Original
    from ..suspects.repo import RepoSuspect

    return replace(case, original=Original(original, suspect.source if isinstance(suspect, RepoSuspect) else None))


def _evaluate(kind: str, case: Case, keys: Sequence[WatermarkKey]) -> Iterator[Finding]:
    """Yield one kind's finding for each key. The kinds that need torch are imported only now."""
    if kind == "weights":
        from . import weights

        yield from weights.evaluate(case, keys)
    elif kind == "prose":
        from . import prose

        yield from prose.evaluate(case, keys)
    else:
        for key in keys:
            finding = (replies if kind == "replies" else likelihoods).evaluate(replace(case, key=key))
            yield finding
            if finding.p <= case.threshold and not case.suspect.local:  # It needn't see the other keys' questions.
                break


def _found_in(case: Case, findings: dict[str, Finding], verdict: Verdict) -> str | None:
    """Say whether a mark that was detected in an adapter's model lies in the adapter, or in its base alone."""
    if any(one.p_adapter / verdict.evidence[kind].share <= verdict.alpha for kind, one in findings.items()):
        return "adapter"
    for kind in (kind for kind, one in verdict.evidence.items() if one.detected):
        if base := case.suspect.base_under(findings[kind].mode or findings[kind].model):
            with suppress(EditMarkError):  # Prose would take as many tokens again, and shows the same seal.
                alone = next(_evaluate("weights" if kind == "prose" else kind, replace(case, suspect=base), [case.key]))
                return "base" if alone.p / verdict.evidence[kind].share <= verdict.alpha else "adapter"
    return None


def collect_evidence(
    case: Case, kinds: Sequence[str] | None, alpha: float, *, thorough: bool = False, keys: Sequence[WatermarkKey] = ()
) -> Examination:
    """Evaluate each kind in turn, and make the verdict.

    Unless the kinds were named or `thorough` is set, it stops once the verdict is provable, or for a server, detected.
    The seal is still looked for then, since it is the one proof that can be shown without giving away the questions.
    `keys` are tried in place of the case's own. They share alpha equally, and the verdict is that of the best.
    """
    keys = keys or [case.key]
    suspect = case.suspect
    shares = {kind: share / len(keys) for kind, share in alpha_shares(kinds or suspect.evidence_kinds).items()}
    findings: dict[WatermarkKey, dict[str, Finding]] = defaultdict(dict)
    untried: dict[str, str] = {}
    inconclusive: list[EditMarkError] = []

    def verdicts() -> dict[WatermarkKey, Verdict]:
        return {key: make_verdict(replace(case, key=key), own, shares, alpha, untried) for key, own in findings.items()}

    for kind in shares:
        so_far = () if case.named or thorough else verdicts().values()
        settled = any(one.provable if suspect.local else one.detected for one in so_far)
        if settled and (kind != "weights" or all(is_sealed(key) is False for key in keys)):
            untried[kind] = "It wasn't needed."
            continue
        try:
            found = _evaluate(kind, replace(case, threshold=alpha * shares[kind], settled=settled), keys)
            for key, finding in zip(keys, found, strict=False):
                findings[key][kind] = finding
                inconclusive += filter(None, [finding.inconclusive_reason])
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
    key, verdict = strongest(verdicts(), len(keys))
    verdict = replace(verdict, found_in=_found_in(replace(case, key=key), findings[key], verdict))
    return Examination(verdict, findings[key], next(iter(inconclusive), None))


def require_conclusive(examination: Examination) -> None:
    """Raise rather than clear a suspect that wasn't fully examined."""
    if examination.inconclusive_reason and not examination.verdict.detected:
        raise examination.inconclusive_reason


def verify_replies(suspect: Suspect, key: WatermarkKey, *, likeliest_only: bool = False) -> Verdict:
    """Judge the replies of the owner's own model. A missing reply is just a miss, and no error."""
    case = Case(suspect, key, likeliest_only=likeliest_only)
    return make_verdict(case, {"replies": replies.evaluate(case)}, {"replies": 1}, DEFAULT_ALPHA)
