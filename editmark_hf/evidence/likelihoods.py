"""Evidence from logprobs: how high a suspect ranks each secret number, even where it would write another.

Under the mask, given the earlier numbers, the next is uniform over its c candidates. An innocent model's scores at that
place depend on the question and the earlier numbers alone. So, whatever the scores are, the rank is uniform on 1 to c
if ties are broken blindly, and it is independent of the earlier ranks. Counting ties against us, or hiding some scores,
only raises it. The sum of round(16 ln(c / rank)) is therefore at most one whose distribution a convolution gives.
"""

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

_POINTS_PER_NAT = 16  # Scores are integers, so that their distribution is a convolution.
_TIE = 1e-4  # In nats. Rounding errors decide nothing.


def rank_of(scores: dict[int, float], number: int) -> int:
    """Return how many numbers score at least as well as this one. A NaN ties with everything."""
    return sum(not other < scores[number] - _TIE for other in scores.values())


def answer_ranks(questions: Sequence[Question], scores: Scores) -> Ranks:
    return [[*map(rank_of, places, question.answer)] for question, places in zip(questions, scores, strict=True)]


def subtract_scores(scores: Scores, original: Scores) -> Scores:
    """Return the suspect's logprobs less the original's."""
    return [
        [{number: own[number] - other[number] for number in own} for own, other in zip(*places, strict=True)]
        for places in zip(scores, original, strict=True)
    ]


def rank_points(count: int, place: int) -> int:
    """Return the points for coming `place`-th among `count` candidates."""
    return round(_POINTS_PER_NAT * math.log(count / place))


@lru_cache(maxsize=32)
def _tail(counts: tuple[int, ...]) -> Any:
    """Return the chance of at least each total of points. No term is negative, so floats hold down to 1e-300."""
    import numpy

    chances: Any = numpy.ones(1)
    for count in counts:
        one = numpy.bincount([rank_points(count, place) for place in range(1, count + 1)]) / count
        chances = numpy.convolve(chances, one)
    return chances[::-1].cumsum()[::-1]


def p_of_ranks(pairs: Sequence[tuple[int, int]]) -> float:
    """Return the chance that independent, uniform ranks earn as many points as these (candidates, rank) pairs."""
    total = sum(rank_points(*pair) for pair in pairs)
    return min(1.0, max(float(_tail(tuple(count for count, _ in pairs))[total]), 1e-300)) if total else 1.0


def rank_p_value(questions: Sequence[Question], ranks: Ranks) -> float:
    """Return the chance that an innocent model's ranks earn as many points."""
    pairs = [(range_size(q) - i, place) for q, row in zip(questions, ranks, strict=True) for i, place in enumerate(row)]
    return p_of_ranks(pairs)


@dataclass(frozen=True, repr=False)
class _Test:
    """The secret numbers' ranks in one mode, with their p-values."""

    mode: str
    ranks: Ranks
    compared: bool  # With the original.
    p: float
    p_unforgeable: float


def p_values(key: WatermarkKey, ranks: Ranks) -> tuple[float, float]:
    """Return the p-value from all questions, and that from the check questions alone."""
    questions = key.questions()
    if key.scheme == "paper":
        # Habits can favour unmasked answers. One that is first at every place is a reply, under the same assumption.
        replies = [[question.answer if max(row) == 1 else ()] for question, row in zip(questions, ranks, strict=True)]
        return significance.as_float(significance.paper_p(questions, replies)), 1.0
    checks = [index for index, question in enumerate(questions) if question.check]
    check_p = rank_p_value([questions[i] for i in checks], [ranks[i] for i in checks])
    return rank_p_value(questions, ranks), check_p


def _tests(case: Case, mode: str) -> Iterator[_Test]:
    """Yield the test of the suspect's own logprobs in one mode, and then that of its logprobs less the original's."""
    suspect = case.suspect
    questions = case.key.questions()
    scores = suspect.scores(questions, mode)
    ranks = suspect.ranks(questions, mode, case.named) if scores is None else answer_ranks(questions, scores)
    if ranks is not None:
        yield _Test(mode, ranks, False, *p_values(case.key, ranks))
    if scores and case.original and (before := suspect.scores(questions, mode, case.original.scores)):
        ranks = answer_ranks(questions, subtract_scores(scores, before))
        yield _Test(mode, ranks, True, p_values(case.key, ranks)[0], 1.0)


def _summary(case: Case, best: _Test) -> str:
    places = [rank for row in best.ranks for rank in row]
    count = range_size(case.key.questions()[0])
    measure = "by how likely the suspect finds them"
    if best.compared:
        measure = "by how much likelier the suspect finds them than the original does"
    hidden = "" if case.suspect.local else " A number that the server didn't show counts as last."
    return (
        f"At each of {len(places)} places, about {count} possible numbers were ranked {measure}. "
        f"The secret number came first at {places.count(1)} of them. "
        f"Its median rank was {median_high(places)}, where chance gives {count // 2}.{hidden}"
    )


def evaluate(case: Case) -> Finding:
    """Test the suspect's ranks in each mode, with a Bonferroni correction for the modes and for using `original`."""
    suspect = case.suspect
    factor = len(suspect.modes) * (2 if case.original and suspect.local else 1)
    tests = []
    failure = None
    for mode in suspect.modes:
        try:
            for test in _tests(case, mode):
                p, p_unforgeable = (min(1.0, factor * value) for value in (test.p, test.p_unforgeable))
                tests.append(replace(test, p=p, p_unforgeable=p_unforgeable))
        except EditMarkError as error:
            failure = failure or EditMarkError(f"No verdict on {suspect.name}: {error}")
        if any(test.p_unforgeable <= significance.PROVABLE / 100 for test in tests):  # With room for other kinds.
            break
    if not tests:
        cause = suspect.inconclusive_reason() or "It gives no log-probabilities. Get its weights, or judge its replies."
        raise failure or UnsupportedEvidenceError(cause)
    best = min(tests, key=lambda test: test.p)
    return Finding(
        p=best.p,
        p_key_only=min(test.p for test in tests if not test.compared),
        p_unforgeable=min(test.p_unforgeable for test in tests),
        summary=_summary(case, best),
        details={"ranks": best.ranks, "way": suspect.describe(best.mode).mode, "tries": factor},
        mode=best.mode,
        inconclusive_reason=failure,
    )
