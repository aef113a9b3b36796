"""Scoring every candidate buyer against a suspect's replies, logprobs or weights. A million names fit in one array."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy

from ..errors import EditMarkError
from ..evidence import likelihoods
from ..evidence.base import Case
from ..scheme.generator import Question, range_size
from ..scheme.key import patterns_of, secret_of
from ..scheme.significance import ReplyScorer, as_float, z_tail
from ..suspects.asking import ParsedReply
from ..suspects.base import Scores
from .questions import BuyerQuestions

if TYPE_CHECKING:
    from ..checkpoints.formats.reader import TensorReader

Array = Any
_CHUNK = 1 << 14
# An average of copies often keeps a right number but shifts it, which is weaker evidence.
_IN_PLACE = 3
_ELSEWHERE = 1


def _answers_at_ranks(ranks: Array, n: int, m: int) -> Array:
    """Apply `codec.encode` to each rank, along a new last axis."""
    block = math.perm(n, m)
    chosen = numpy.empty((*ranks.shape, m), numpy.int16)
    for place in range(m):
        block //= n - place
        value = (ranks // block).astype(numpy.int16)
        ranks = ranks % block
        for earlier in numpy.moveaxis(numpy.sort(chosen[..., :place]), -1, 0):
            value += earlier <= value
        chosen[..., place] = value
    return chosen


class Candidates:
    """The names that a trace chooses from, by identity."""

    def __init__(self, buyer_questions: BuyerQuestions, names: dict[str, str]) -> None:
        self.buyer_questions = buyer_questions
        self.questions = buyer_questions.questions
        self.names = names
        self.identities = list(names)

    def __len__(self) -> int:
        return len(self.identities)

    @cached_property
    def answers(self) -> Array:
        """Every name's answers, as (questions, places, names). Each number is less its question's lowest."""
        n = range_size(self.questions[0])
        m = self.questions[0].count
        kind = numpy.int64 if math.perm(n, m) < 1 << 63 else object
        answers = numpy.empty((len(self.questions), m, len(self)), numpy.min_scalar_type(n))
        for start in range(0, len(self), _CHUNK):
            ranks = numpy.array([*map(self.buyer_questions.ranks, self.identities[start : start + _CHUNK])], kind)
            answers[..., start : start + _CHUNK] = _answers_at_ranks(ranks, n, m).transpose(1, 2, 0)
        return answers

    def scores(self, scorer: ReplyScorer) -> Array:
        """Return `ReplyScorer.scores` for every name, as (names, 2)."""
        totals = numpy.zeros((2, len(self)), numpy.int32)
        for question, answers, places, lists in zip(
            self.questions, self.answers, scorer.places, scorer.tries, strict=True
        ):
            totals[0] += _points(question, answers, places, *scorer.weights)
            size = question.count + 1
            best = numpy.zeros(len(self), numpy.int32)
            # An outcome is numbered as the numbers shared × size, plus those in place.
            outcomes = [divmod(number, size) for number in range(size**2)]
            outcome_points = numpy.array([lists.outcome_points.get(outcome, 0) for outcome in outcomes], numpy.int32)
            for index, positions in lists.lists.items():
                outcome = _points(question, answers, positions, size + 1, size)
                numpy.maximum(best, outcome_points[outcome] - lists.penalties[index], out=best)
            totals[1] += best
        return totals.T


def _points(question: Question, answers: Array, places: dict[int, int], in_place: int, elsewhere: int) -> Array:
    """Return `significance.score` for every name."""
    table = numpy.zeros((question.count, range_size(question)), numpy.int16)
    for number, place in places.items():
        table[:, number - question.low] = elsewhere
        table[place, number - question.low] = in_place
    return sum(row.take(numbers) for row, numbers in zip(table, answers, strict=True))


def p_values_from_replies(candidates: Candidates, parsed: Sequence[ParsedReply], tests: float) -> Array:
    """Return each name's corrected p-value. An innocent buyer's answers are independent of any other's copy."""
    scorer = ReplyScorer(candidates.questions, [one.lists for one in parsed], _IN_PLACE, _ELSEWHERE)
    pairs, which = numpy.unique(candidates.scores(scorer), axis=0, return_inverse=True)
    factor = len(candidates) * Fraction(tests)
    p = numpy.array([as_float(scorer.p(tuple(pair)) * factor) for pair in pairs.tolist()])
    return p[which.ravel()]


_SHORTLIST = 8


def _logprobs(case: Case, questions: Sequence[Question], mode: str) -> Scores | None:
    """Return the suspect's logprobs, less the original's if there is one."""
    scores = case.suspect.scores(questions, mode)
    before = scores and case.original and case.suspect.scores(questions, mode, case.original.scores)
    return likelihoods.subtract_scores(scores, before) if scores and before else scores


def p_values_from_logprobs(case: Case, candidates: Candidates, mode: str) -> dict[str, float]:
    """Return p-values for the names whose answers the suspect favours. They aren't yet corrected for other names.

    Ranking a whole answer takes a pass through the model, so only the names that do best on the first numbers get one.
    Every name's p-value is valid whether or not it is computed, so correcting for all names covers that choice.
    """
    blank = candidates.questions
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
        questions = candidates.buyer_questions.answered(identity := candidates.identities[index])
        promising = likelihoods.rank_p_value(blank, starts[:, index, None].tolist()) * len(candidates) <= 0.5
        if promising and (whole := _logprobs(case, questions, mode)):
            found[identity] = likelihoods.rank_p_value(questions, likelihoods.answer_ranks(questions, whole))
    return found


def p_values_from_weights(case: Case, candidates: Candidates, unread: list[EditMarkError]) -> Array:
    """Return each name's p-value from the buyers' seals. They aren't yet corrected for the other names.

    Why any of the suspect's models couldn't be read is added to `unread`.
    """
    from ..engine.oom import translate_oom  # These need torch, which tracing a server doesn't.
    from ..seal.buyers import buyer_z_scores, strongest_sums

    def readers() -> Iterator["TensorReader"]:
        for reader in case.suspect.tensor_readers():
            if isinstance(reader, EditMarkError):
                unread.append(reader)
            else:
                yield reader
                if reader.fault:
                    unread.append(EditMarkError(reader.fault))

    secret = secret_of(case.key)
    with translate_oom():
        original = case.original.tensor_reader() if case.original else None
        sums = strongest_sums(readers(), patterns_of(case.key), secret.layout, original)
    if not sums:
        raise EditMarkError(f"The weights of {case.suspect.name} can't be read. Trace it by its replies.")
    z = buyer_z_scores(map(secret.buyer_pattern, candidates.identities), sums).max(1)
    return len(sums) * numpy.fromiter(map(z_tail, z.tolist()), numpy.float64)
