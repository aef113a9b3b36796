"""How often an innocent model would rank the secret numbers as high as a suspect did.

Under the mask, given the earlier numbers, the next is uniform over its c candidates. An innocent model's scores at that
place depend on the question and the earlier numbers alone. So, whatever the scores are, the rank is uniform on 1 to c
if ties are broken blindly, and it is independent of the earlier ranks. Counting ties against us, or hiding some scores,
only raises it. The sum of round(16 ln(c / rank)) is therefore at most one whose distribution a convolution gives.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from ..scheme.generator import Question, choices
from ..suspects.base import Ranks, Scores

_POINTS = 16  # For each nat of surprise.
_TIE = 1e-4  # In nats. Rounding errors decide nothing.


def rank(scores: dict[int, float], number: int) -> int:
    """A score that is not a number loses to none, and beats none."""
    return sum(not other < scores[number] - _TIE for other in scores.values())


def ranked(questions: Sequence[Question], scores: Scores) -> Ranks:
    return [[*map(rank, places, question.answer)] for question, places in zip(questions, scores, strict=True)]


def less(scores: Scores, original: Scores) -> Scores:
    return [
        [{number: own[number] - other[number] for number in own} for own, other in zip(*places, strict=True)]
        for places in zip(scores, original, strict=True)
    ]


def points(count: int, place: int) -> int:
    """For coming `place`-th among `count` candidates."""
    return round(_POINTS * math.log(count / place))


@lru_cache(maxsize=32)
def _tail(counts: tuple[int, ...]) -> Any:
    """The chance of at least each total. All terms are positive, so floats lose nothing above 1e-300."""
    import numpy

    chances = numpy.ones(1)
    for count in counts:
        one = numpy.bincount([points(count, place) for place in range(1, count + 1)]) / count
        chances = numpy.convolve(chances, one)
    return chances[::-1].cumsum()[::-1]


def p_value(questions: Sequence[Question], ranks: Ranks) -> float:
    pairs = [(choices(q) - i, place) for q, row in zip(questions, ranks, strict=True) for i, place in enumerate(row)]
    total = sum(points(*pair) for pair in pairs)
    return min(1.0, max(float(_tail(tuple(count for count, _ in pairs))[total]), 1e-300)) if total else 1.0
