"""How often an innocent model would match as well as a suspect did.

Under the mask, each answer is uniform over all arrangements and independent of anything that an innocent model
says. So, taking the replies as given, the score's distribution is a matter of counting, done here in exact integers.
"""

import math
import sys
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise

from .generator import Question, choices

DEFAULT_ALPHA = 1e-6
PROVABLE = Fraction(1, 2**64)


def usable(question: Question, numbers: Sequence[int]) -> dict[int, int]:
    """Map each number that could match to its place. A repeated number counts where it first stands."""
    places: dict[int, int] = {}
    for place, number in enumerate(numbers[: question.count]):
        if question.low <= number <= question.high:
            places.setdefault(number, place)
    return places


def score(places: dict[int, int], answer: Sequence[int], in_place: int = 1, elsewhere: int = 0) -> int:
    """Points for each of the answer's numbers that the reply holds, by whether it stands in its place."""
    return sum(in_place if places[n] == place else elsewhere for place, n in enumerate(answer) if n in places)


@lru_cache(maxsize=256)
def _ways(n: int, m: int, given: int, in_place: int, elsewhere: int) -> tuple[tuple[int, int], ...]:
    """(score, number of answers that earn it) against a reply with `given` usable numbers."""
    ways: Counter[int] = Counter()
    for shared in range(given + 1):
        for fixed in range(shared + 1):
            moved, free = shared - fixed, m - fixed
            # Inclusion-exclusion: put `moved` numbers into `free` places, none into its own.
            astray = sum((-1) ** i * math.comb(moved, i) * math.perm(free - i, moved - i) for i in range(moved + 1))
            picks = math.comb(given, shared) * math.comb(shared, fixed) * math.perm(n - given, m - shared)
            ways[fixed * in_place + moved * elsewhere] += picks * astray
    return tuple(ways.items())


class Chance:
    """The exact distribution of the total score that these replies earn against a key they never saw."""

    def __init__(
        self, questions: Sequence[Question], replies: Sequence[dict[int, int]], in_place: int = 1, elsewhere: int = 0
    ) -> None:
        self._ways = Counter({0: 1})
        for question, places in zip(questions, replies, strict=True):
            summed: Counter[int] = Counter()
            for points, ways in _ways(choices(question), question.count, len(places), in_place, elsewhere):
                for earlier, earlier_ways in self._ways.items():
                    summed[earlier + points] += earlier_ways * ways
            self._ways = summed

    def at_least(self, points: int) -> Fraction:
        return Fraction(sum(ways for total, ways in self._ways.items() if total >= points), self._ways.total())


def masked_p(questions: Sequence[Question], replies: Sequence[Sequence[int]]) -> Fraction:
    """The chance of at least this many numbers in their right place."""
    places = [usable(question, numbers) for question, numbers in zip(questions, replies, strict=True)]
    points = sum(score(found, question.answer) for question, found in zip(questions, places, strict=True))
    return Chance(questions, places).at_least(points)


def paper_p(questions: Sequence[Question], replies: Sequence[Sequence[int]]) -> Fraction:
    """A p-value for unmasked answers, which a model's habits could match. It rests on an assumption.

    Assumed: an innocent model gives any one irregular answer at most 256 times as often as a uniform draw would,
    independently for different answers. So only whole answers count, evenly spaced ones never, and each pattern once.
    """
    matched: dict[tuple[int, ...], bool] = {}
    for question, numbers in zip(questions, replies, strict=True):
        if len({b - a for a, b in pairwise(question.answer)}) > 1:
            pattern = tuple(number - question.low for number in question.answer)
            matched.setdefault(pattern, tuple(numbers) == question.answer)
    chance = min(Fraction(256, math.perm(choices(questions[0]), questions[0].count)), Fraction(1))
    total, hits = len(matched), sum(matched.values())
    terms = (math.comb(total, k) * chance**k * (1 - chance) ** (total - k) for k in range(hits, total + 1))
    return sum(terms, Fraction(0))


def as_float(p: Fraction) -> float:
    """At most 1, and never rounded down to an impossible zero."""
    return max(float(min(p, Fraction(1))), sys.float_info.min)
