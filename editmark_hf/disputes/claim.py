"""The claim that a suspect derives from a release which came first: four facts, each judged and put into words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ..evidence.verdict import Verdict
from ..io.display import describe_odds, describe_time
from ..scheme.exhibit import describe_part
from .examining import Examination, Release

LEAST_EXPLAINED = 0.1
# For a public base with only a watermark on it. Added to another's sealed model, that explains about half at most.
LEAST_EXPLAINED_BY_SEAL = 0.9

State = Literal["shown", "not settled", "fails"]
Outcome = Literal["holds", "incomplete", "fails"]


@dataclass(frozen=True)
class Fact:
    claim: str
    state: State
    reason: str


def _figures(verdict: Verdict) -> str:
    return f"z = {verdict.evidence['weights'].details['z']:.1f}, p = {verdict.p_value:.2g}"


def _dated(release: Release) -> Fact:
    claim = "The claimant's weights existed at a certain date"
    same = "The release's files have the digests that its registration lists."
    if (stamp := release.timestamp) is None:
        return Fact(claim, "not settled", f"{same} But no timestamp authority has dated that registration.")
    dated = f"{same} The authority {stamp.authority} dated that registration {describe_time(stamp.time)}."
    if stamp.trusted:
        return Fact(claim, "shown", f"{dated} Its signature holds under the root certificate that the examiner chose.")
    return Fact(claim, "not settled", f"{dated} Its signature is yet to be checked against a trusted root certificate.")


def _sealed(found: Examination) -> Fact:
    claim = "The suspect carries the seal that is in those weights"
    if not found.in_release.detected:
        reason = f"The registered weights don't carry this seal ({_figures(found.in_release)}), so it wasn't dated."
        return Fact(claim, "fails", reason)
    seen = (
        f"The exhibit opens {describe_part(found.exhibit.part)}. It is in the registered weights "
        f"({_figures(found.in_release)}), and in the suspect's ({_figures(found.in_suspect)}). An unrelated model "
        f"would match this well {describe_odds(found.in_suspect.p_value)}."
    )
    if found.in_suspect.provable:
        forging = (
            "To make up an exhibit that fits an innocent model so well would take 18 billion billion tries or more."
        )
        return Fact(claim, "shown", f"{seen} {forging}")
    forging = (
        "But a determined claimant could make up an exhibit that fits so well. It counts only if the registration is "
        "older than all the suspect's ancestors, its public base included."
    )
    return Fact(claim, "not settled", f"{seen} {forging}")


def _explains(found: Examination) -> Fact:
    claim = "Those weights explain the suspect"
    result = found.comparison
    if not result.related:
        reason = (
            "The suspect shares no training history with the registered weights. A seal can be added to any model, "
            "so dating one model gives no claim to another."
        )
        return Fact(claim, "fails", reason)
    matched = len(result.details["blocks"])
    read = result.details["blocks_read"]
    related = f"The two share a training history: {matched} of the {read} layers that were read match, neuron by neuron"
    related += "." if result.p_value is None else f" (p = {result.p_value:.2g}). {result.assumption}"
    if 2 * matched < read:
        return Fact(claim, "not settled", f"{related} But most of the suspect may come from elsewhere.")
    if found.base is None:
        untested = "No public base was named, so it wasn't tested whether one would explain the suspect as well."
        return Fact(claim, "shown", f"{related} {untested}")
    if result.share is None or result.explained is None:
        return Fact(
            claim, "not settled", f"{related} But they can't be lined up, to measure what they add to the base."
        )
    measured = (
        f"The suspect holds {max(0, result.share):.0%} of what the registered weights add to the base "
        f"{found.base.name}, and that explains {result.explained:.0%} of how the suspect differs from this base."
    )
    if found.is_seal_only and result.explained < LEAST_EXPLAINED_BY_SEAL:
        reason = (
            f"The registered weights are the public base with only a watermark on it. {measured} The rest comes from "
            "elsewhere. Anyone can date such weights, and add their watermark to another's work later."
        )
        return Fact(claim, "fails", reason)
    if result.explained >= LEAST_EXPLAINED:
        return Fact(claim, "shown", f"{related} {measured}")
    reason = (
        f"{measured} That is under {LEAST_EXPLAINED:.0%}, so nearly all that sets the suspect apart comes from "
        "elsewhere. That is seen if a slightly changed public model was dated, and then added to another's work. "
        "A small share of a merge, or a light fine-tune that was quantised, can look the same."
    )
    return Fact(claim, "fails", reason)


def _their_release(found: Examination) -> list[str]:
    """Say what the other side's registered weights show."""
    other = found.other
    if other.release is None or other.in_their_release is None:
        return []
    stamp = other.release.timestamp
    date = (
        "no date" if stamp is None else f"the {'' if stamp.trusted else 'unchecked '}date {describe_time(stamp.time)}"
    )
    carry = "carry" if other.in_their_release.detected else "don't carry"
    said = [f"Their registered weights, with {date}, {carry} the claimant's seal ({_figures(other.in_their_release)})."]
    if other.comparison is not None and other.comparison.explained is not None:
        said.append(f"They explain {other.comparison.explained:.0%} of how the suspect differs from the base.")
    return said


def _not_derived(found: Examination) -> Fact:
    claim = "The other side's seal isn't in those weights"
    theirs = found.other.in_our_release
    state: State = "not settled"
    if theirs is None:
        reason = "No exhibit from the other side was given. If they hold one, it should be tested."
    elif theirs.provable:
        state = "fails"
        reason = (
            f"The claimant's registered weights carry the other side's seal ({_figures(theirs)}). So they were made "
            "from weights that the other side had sealed before."
        )
    elif theirs.detected:
        reason = (
            f"The other side's exhibit fits the registered weights ({_figures(theirs)}), but not so well that it "
            "can't have been made up. It counts only if it was dated before those weights' ancestors."
        )
    else:
        state = "shown"
        reason = f"The other side's exhibit isn't found in the registered weights ({_figures(theirs)})."
    return Fact(claim, state, " ".join([reason, *_their_release(found)]))


def judge(found: Examination) -> list[Fact]:
    return [_dated(found.release), _sealed(found), _explains(found), _not_derived(found)]


def outcome(found: Examination, facts: Sequence[Fact]) -> Outcome:
    """Join the facts. The last is needed only once the other side has shown an exhibit."""
    if any(fact.state == "fails" for fact in facts):
        return "fails"
    needed = facts if found.other.exhibit else facts[:-1]
    return "holds" if all(fact.state == "shown" for fact in needed) else "incomplete"
