"""Tracing by likelihoods: whose answers a suspect leans towards, even where it writes none of them.

Ranking a whole answer takes a pass through the model, so only the names that do best on the first numbers get one.
Every name's p-value is valid whether or not it is computed, so paying for all names covers that choice.
"""

import heapq
from collections.abc import Iterable, Sequence

from ..evidence import ranks
from ..evidence.kind import Case
from ..scheme.generator import Question
from ..suspects.interface import Scores
from .code import BuyerCode

_SHORTLIST = 8


def _scores(case: Case, questions: Sequence[Question], way: str) -> Scores | None:
    scores = case.suspect.scores(questions, way)
    before = scores and case.original and case.suspect.scores(questions, way, case.original.scores)
    return ranks.less(scores, before) if scores and before else scores


def p_values(case: Case, code: BuyerCode, identities: Iterable[str], count: int, way: str) -> dict[str, float]:
    """For the names that stand out among `count`. They are yet to pay for the others."""
    if (first := _scores(case, code.questions, way)) is None:
        return {}
    tables = [{number: ranks.rank(scores, number) for number in scores} for (scores,) in first]

    def start(identity: str) -> float:
        answers = code.answers(identity)
        return ranks.p_value(code.questions, [[table[one[0]]] for table, one in zip(tables, answers, strict=True)])

    found = {}
    for p, identity in heapq.nsmallest(_SHORTLIST, ((start(identity), identity) for identity in identities)):
        questions = code.answered(identity)
        if p * count <= 0.5 and (scores := _scores(case, questions, way)):
            found[identity] = ranks.p_value(questions, ranks.ranked(questions, scores))
    return found
