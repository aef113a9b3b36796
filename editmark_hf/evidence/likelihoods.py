"""Evidence from likelihoods: how high a suspect ranks each secret number, even where it would write another."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import median_high

from ..errors import EditMarkError
from ..scheme import significance
from ..scheme.generator import choices
from ..scheme.key import WatermarkKey
from ..suspects.base import Ranks, UnofferedError
from . import ranks as ranking
from .base import Case, Finding


@dataclass(frozen=True, repr=False)
class _Try:
    way: str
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
    return ranking.p_value(questions, ranks), ranking.p_value(
        [questions[i] for i in checks], [ranks[i] for i in checks]
    )


def _tries(case: Case, way: str) -> Iterator[_Try]:
    suspect, questions = case.suspect, case.key.questions()
    scores = suspect.scores(questions, way)
    ranks = suspect.ranks(questions, way, case.named) if scores is None else ranking.ranked(questions, scores)
    if ranks is not None:
        yield _Try(way, ranks, False, *p_values(case.key, ranks))
    if scores and case.original and (before := suspect.scores(questions, way, case.original.scores)):
        ranks = ranking.ranked(questions, ranking.less(scores, before))
        yield _Try(way, ranks, True, p_values(case.key, ranks)[0], 1.0)


def _summary(case: Case, best: _Try) -> str:
    places, count = [rank for row in best.ranks for rank in row], choices(case.key.questions()[0])
    measure = (
        "by how much likelier it finds them than the original does" if best.compared else "by how likely it finds them"
    )
    hidden = "" if case.suspect.local else " A number that the server didn't show counts as last."
    return (
        f"With about {count} possible numbers ranked {measure}, the secret one came first {places.count(1)} times out "
        f"of {len(places)}, and typically had rank {median_high(places)}. Chance gives {count // 2}.{hidden}"
    )


def weigh(case: Case) -> Finding:
    suspect, tries, doubt = case.suspect, [], None
    paid = len(suspect.ways) * (2 if case.original and suspect.local else 1)
    for way in suspect.ways:
        try:
            for one in _tries(case, way):
                tries.append(replace(one, p=min(1.0, paid * one.p), proof=min(1.0, paid * one.proof)))
        except EditMarkError as error:
            doubt = doubt or EditMarkError(f"No verdict on {suspect.name}: {error}")
        if any(one.proof <= significance.PROVABLE / 100 for one in tries):  # With room for the other kinds' shares.
            break
    if not tries:
        cause = suspect.doubt() or "It gives no log-probabilities. Get its weights, or judge its replies."
        raise doubt or UnofferedError(cause)
    best = min(tries, key=lambda one: one.p)
    alone, proof = min(one.p for one in tries if not one.compared), min(one.proof for one in tries)
    details = {"ranks": best.ranks, "way": suspect.account(best.way).way, "tries": paid}
    return Finding(best.p, alone, proof, _summary(case, best), details, best.way, doubt)
