"""Tracing by likelihoods: whose answers a suspect leans towards, even where it writes none of them.

Ranking a whole answer takes a pass through the model, so only the names that do best on the first numbers get one.
Every name's p-value is valid whether or not it is computed, so paying for all names covers that choice.
"""

from collections.abc import Sequence

import numpy

from ..evidence import ranks
from ..evidence.base import Case
from ..scheme.generator import Question
from ..suspects.base import Scores
from .candidates import Crowd

_SHORTLIST = 8


def _scores(case: Case, questions: Sequence[Question], way: str) -> Scores | None:
    scores = case.suspect.scores(questions, way)
    before = scores and case.original and case.suspect.scores(questions, way, case.original.scores)
    return ranks.less(scores, before) if scores and before else scores


def p_values(case: Case, crowd: Crowd, way: str) -> dict[str, float]:
    """For the names that stand out. They are yet to pay for the others."""
    blank = crowd.code.questions
    if (first := _scores(case, blank, way)) is None:
        return {}
    starts = numpy.zeros((len(blank), len(crowd)), numpy.int16)  # The ranks of each name's first numbers.
    points = numpy.zeros(len(crowd), numpy.int32)
    for question, (scores,), answers, row in zip(blank, first, crowd.answers, starts, strict=True):
        table = [ranks.rank(scores, number) for number in range(question.low, question.high + 1)]
        row[:] = numpy.take(table, answers[0])
        points += numpy.take([ranks.points(len(table), place) for place in table], answers[0])
    found = {}
    for index in numpy.argsort(-points, kind="stable")[:_SHORTLIST]:
        questions = crowd.code.answered(identity := crowd.identities[index])
        promising = ranks.p_value(blank, starts[:, index, None].tolist()) * len(crowd) <= 0.5
        if promising and (whole := _scores(case, questions, way)):
            found[identity] = ranks.p_value(questions, ranks.ranked(questions, whole))
    return found
