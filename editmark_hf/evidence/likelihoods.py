"""Evidence from likelihoods: how high a suspect ranks each secret number, even where it would write another."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import median_high
from typing import Any

from ..errors import EditMarkError
from ..scheme import significance
from ..scheme.generator import Question, range_size
from ..scheme.key import WatermarkKey
from ..suspects.base import Ranks, Scores, UnsupportedEvidenceError
from .base import Case, Finding

_POINTS_PER_NAT = 16  # For each nat of surprise.
_TIE = 1e-4  # In nats. Rounding errors decide nothing.


def rank_of(scores: dict[int, float], number: int) -> int:
    """A score that is not a number loses to none, and beats none."""
    return sum(not other < scores[number] - _TIE for other in scores.values())


def answer_ranks(questions: Sequence[Question], scores: Scores) -> Ranks:
    return [[*map(rank_of, places, question.answer)] for question, places in zip(questions, scores, strict=True)]


def subtract_scores(scores: Scores, original: Scores) -> Scores:
    return [
        [{number: own[number] - other[number] for number in own} for own, other in zip(*places, strict=True)]
        for places in zip(scores, original, strict=True)
    ]


def rank_points(count: int, place: int) -> int:
    """For coming `place`-th among `count` candidates."""
    return round(_POINTS_PER_NAT * math.log(count / place))


@lru_cache(maxsize=32)
def _tail(counts: tuple[int, ...]) -> Any:
    """The chance of at least each total. All terms are positive, so floats lose nothing above 1e-300."""
    import numpy

    chances = numpy.ones(1)
    for count in counts:
        one = numpy.bincount([rank_points(count, place) for place in range(1, count + 1)]) / count
        chances = numpy.convolve(chances, one)
    return chances[::-1].cumsum()[::-1]


def rank_p_value(questions: Sequence[Question], ranks: Ranks) -> float:
    pairs = [(range_size(q) - i, place) for q, row in zip(questions, ranks, strict=True) for i, place in enumerate(row)]
    total = sum(rank_points(*pair) for pair in pairs)
    return min(1.0, max(float(_tail(tuple(count for count, _ in pairs))[total]), 1e-300)) if total else 1.0


@dataclass(frozen=True, repr=False)
class _Test:
    mode: str
    ranks: Ranks
    compared: bool  # With the original.
    p: float
    proof: float


def p_values(key: WatermarkKey, ranks: Ranks) -> tuple[float, float]:
    """From all questions, and from the check questions alone."""
    questions = key.questions()
    if key.scheme == "paper":
        # Habits can favour unmasked answers. One that is first at every place is a reply, under the same assumption.
        said = [[question.answer if max(row) == 1 else ()] for question, row in zip(questions, ranks, strict=True)]
        return significance.as_float(significance.paper_p(questions, said)), 1.0
    checks = [index for index, question in enumerate(questions) if question.check]
    return rank_p_value(questions, ranks), rank_p_value([questions[i] for i in checks], [ranks[i] for i in checks])


def _tests(case: Case, mode: str) -> Iterator[_Test]:
    suspect, questions = case.suspect, case.key.questions()
    scores = suspect.scores(questions, mode)
    ranks = suspect.ranks(questions, mode, case.named) if scores is None else answer_ranks(questions, scores)
    if ranks is not None:
        yield _Test(mode, ranks, False, *p_values(case.key, ranks))
    if scores and case.original and (before := suspect.scores(questions, mode, case.original.scores)):
        ranks = answer_ranks(questions, subtract_scores(scores, before))
        yield _Test(mode, ranks, True, p_values(case.key, ranks)[0], 1.0)


def _summary(case: Case, best: _Test) -> str:
    places, count = [rank for row in best.ranks for rank in row], range_size(case.key.questions()[0])
    measure = (
        "by how much likelier it finds them than the original does" if best.compared else "by how likely it finds them"
    )
    hidden = "" if case.suspect.local else " A number that the server didn't show counts as last."
    return (
        f"With about {count} possible numbers ranked {measure}, the secret one came first {places.count(1)} times out "
        f"of {len(places)}, and typically had rank {median_high(places)}. Chance gives {count // 2}.{hidden}"
    )


def evaluate(case: Case) -> Finding:
    suspect, tries, inconclusive_reason = case.suspect, [], None
    paid = len(suspect.modes) * (2 if case.original and suspect.local else 1)
    for mode in suspect.modes:
        try:
            for one in _tests(case, mode):
                tries.append(replace(one, p=min(1.0, paid * one.p), proof=min(1.0, paid * one.proof)))
        except EditMarkError as error:
            inconclusive_reason = inconclusive_reason or EditMarkError(f"No verdict on {suspect.name}: {error}")
        if any(one.proof <= significance.PROVABLE / 100 for one in tries):  # With room for the other kinds' shares.
            break
    if not tries:
        cause = suspect.inconclusive_reason() or "It gives no log-probabilities. Get its weights, or judge its replies."
        raise inconclusive_reason or UnsupportedEvidenceError(cause)
    best = min(tries, key=lambda one: one.p)
    alone, proof = min(one.p for one in tries if not one.compared), min(one.proof for one in tries)
    details = {"ranks": best.ranks, "way": suspect.describe(best.mode).mode, "tries": paid}
    return Finding(best.p, alone, proof, _summary(case, best), details, best.mode, inconclusive_reason)
