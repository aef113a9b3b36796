"""Every name's answers in one array, so that a million can be held against a suspect's replies."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy

from ..engine.oom import translate_oom
from ..errors import EditMarkError
from ..evidence import likelihoods
from ..evidence.base import Case
from ..scheme.generator import Question, range_size
from ..scheme.key import secret_of
from ..scheme.significance import ReplyScorer
from ..seal.buyers import _MAX_SUMS, _all_sums, buyer_z_scores
from ..suspects.base import Scores
from .questions import BuyerQuestions

Array = Any
_CHUNK = 1 << 14


def _answers_at_ranks(ranks: Array, n: int, m: int) -> Array:
    """`codec.encode` for each rank, along a new last axis."""
    block, chosen = math.perm(n, m), numpy.empty((*ranks.shape, m), numpy.int16)
    for place in range(m):
        block //= n - place
        value, ranks = (ranks // block).astype(numpy.int16), ranks % block
        for earlier in numpy.moveaxis(numpy.sort(chosen[..., :place]), -1, 0):
            value += earlier <= value
        chosen[..., place] = value
    return chosen


class Candidates:
    def __init__(self, code: BuyerQuestions, names: dict[str, str]) -> None:
        self.code, self.names, self.identities = code, names, list(names)

    def __len__(self) -> int:
        return len(self.identities)

    @cached_property
    def answers(self) -> Array:
        """(questions, places, names), each number less its question's lowest."""
        n, m = range_size(self.code.questions[0]), self.code.questions[0].count
        kind = numpy.int64 if math.perm(n, m) < 1 << 63 else object
        answers = numpy.empty((len(self.code.questions), m, len(self)), numpy.min_scalar_type(n))
        for start in range(0, len(self), _CHUNK):
            ranks = numpy.array([*map(self.code.ranks, self.identities[start : start + _CHUNK])], kind)
            answers[..., start : start + _CHUNK] = _answers_at_ranks(ranks, n, m).transpose(1, 2, 0)
        return answers

    def scores(self, match: ReplyScorer) -> Array:
        """(names, 2): `match.scores` for each."""
        totals = numpy.zeros((2, len(self)), numpy.int32)
        for question, answers, places, tries in zip(
            self.code.questions, self.answers, match.places, match.tries, strict=True
        ):
            totals[0] += _points(question, answers, places, *match.weights)
            size, best = question.count + 1, numpy.zeros(len(self), numpy.int32)
            outcome_points = numpy.array(
                [tries.outcome_points.get(divmod(both, size), 0) for both in range(size**2)], numpy.int32
            )
            for index, held in tries.lists.items():
                both = _points(
                    question, answers, held, size + 1, size
                )  # The numbers shared × size, plus those in place.
                numpy.maximum(best, outcome_points[both] - tries.penalties[index], out=best)
            totals[1] += best
        return totals.T


def _points(question: Question, answers: Array, places: dict[int, int], in_place: int, elsewhere: int) -> Array:
    """`significance.score` for each name."""
    table = numpy.zeros((question.count, range_size(question)), numpy.int16)
    for number, place in places.items():
        table[:, number - question.low] = elsewhere
        table[place, number - question.low] = in_place
    return sum(row.take(numbers) for row, numbers in zip(table, answers, strict=True))


_SHORTLIST = 8


def _logprobs(case: Case, questions: Sequence[Question], mode: str) -> Scores | None:
    scores = case.suspect.scores(questions, mode)
    before = scores and case.original and case.suspect.scores(questions, mode, case.original.scores)
    return likelihoods.subtract_scores(scores, before) if scores and before else scores


def p_values_from_logprobs(case: Case, candidates: Candidates, mode: str) -> dict[str, float]:
    """For the names that stand out. They are yet to pay for the others."""
    blank = candidates.code.questions
    if (first := _logprobs(case, blank, mode)) is None:
        return {}
    starts = numpy.zeros((len(blank), len(candidates)), numpy.int16)  # The ranks of each name's first numbers.
    points = numpy.zeros(len(candidates), numpy.int32)
    for question, (scores,), answers, row in zip(blank, first, candidates.answers, starts, strict=True):
        table = [likelihoods.rank_of(scores, number) for number in range(question.low, question.high + 1)]
        row[:] = numpy.take(table, answers[0])
        points += numpy.take([likelihoods.rank_points(len(table), place) for place in table], answers[0])
    found = {}
    for index in numpy.argsort(-points, kind="stable")[:_SHORTLIST]:
        questions = candidates.code.answered(identity := candidates.identities[index])
        promising = likelihoods.rank_p_value(blank, starts[:, index, None].tolist()) * len(candidates) <= 0.5
        if promising and (whole := _logprobs(case, questions, mode)):
            found[identity] = likelihoods.rank_p_value(questions, likelihoods.answer_ranks(questions, whole))
    return found


def p_values_from_weights(case: Case, candidates: Candidates) -> Array:
    """For each name. They have paid for the folds, and are yet to pay for the other names."""
    with translate_oom():
        folds = sorted(filter(None, _all_sums(case)), key=lambda one: -one.excess)[:_MAX_SUMS]
    if not folds:
        raise EditMarkError(f"The weights of {case.suspect.name} can't be read. Trace it by its replies.")
    z = buyer_z_scores(secret_of(case.key), candidates.identities, folds).max(1).clip(0).astype(numpy.float64)
    return len(folds) * numpy.exp(-(z**2) / 2).clip(1e-300)
