"""Every name's answers in one array, so that a million can be held against a suspect's replies."""

import math
from functools import cached_property
from typing import Any

import numpy

from ..scheme.generator import Question, choices
from ..scheme.significance import Match
from .questions import BuyerCode

Array = Any
_CHUNK = 1 << 14


def _arrangements(ranks: Array, n: int, m: int) -> Array:
    """`codec.encode` for each rank, along a new last axis."""
    block, chosen = math.perm(n, m), numpy.empty((*ranks.shape, m), numpy.int16)
    for place in range(m):
        block //= n - place
        value, ranks = (ranks // block).astype(numpy.int16), ranks % block
        for earlier in numpy.moveaxis(numpy.sort(chosen[..., :place]), -1, 0):
            value += earlier <= value
        chosen[..., place] = value
    return chosen


class Crowd:
    def __init__(self, code: BuyerCode, names: dict[str, str]) -> None:
        self.code, self.names, self.identities = code, names, list(names)

    def __len__(self) -> int:
        return len(self.identities)

    @cached_property
    def answers(self) -> Array:
        """(questions, places, names), each number less its question's lowest."""
        n, m = choices(self.code.questions[0]), self.code.questions[0].count
        kind = numpy.int64 if math.perm(n, m) < 1 << 63 else object
        answers = numpy.empty((len(self.code.questions), m, len(self)), numpy.min_scalar_type(n))
        for start in range(0, len(self), _CHUNK):
            ranks = numpy.array([*map(self.code.ranks, self.identities[start : start + _CHUNK])], kind)
            answers[..., start : start + _CHUNK] = _arrangements(ranks, n, m).transpose(1, 2, 0)
        return answers

    def scores(self, match: Match) -> Array:
        """(names, 2): `match.scores` for each."""
        totals = numpy.zeros((2, len(self)), numpy.int32)
        for question, answers, places, tries in zip(
            self.code.questions, self.answers, match.places, match.tries, strict=True
        ):
            totals[0] += _points(question, answers, places, *match.weights)
            size, best = question.count + 1, numpy.zeros(len(self), numpy.int32)
            surprises = numpy.array(
                [tries.surprises.get(divmod(both, size), 0) for both in range(size**2)], numpy.int32
            )
            for index, held in tries.lists.items():
                both = _points(
                    question, answers, held, size + 1, size
                )  # The numbers shared × size, plus those in place.
                numpy.maximum(best, surprises[both] - tries.prices[index], out=best)
            totals[1] += best
        return totals.T


def _points(question: Question, answers: Array, places: dict[int, int], in_place: int, elsewhere: int) -> Array:
    """`significance.score` for each name."""
    table = numpy.zeros((question.count, choices(question)), numpy.int16)
    for number, place in places.items():
        table[:, number - question.low] = elsewhere
        table[place, number - question.low] = in_place
    return sum(row.take(numbers) for row, numbers in zip(table, answers, strict=True))
