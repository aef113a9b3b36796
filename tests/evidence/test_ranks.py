import itertools
import math
import random
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import Question
from editmark_hf.evidence import likelihoods
from editmark_hf.scheme.generator import candidate_numbers

SMALL = Question("", 10, 15, 2)


@given(st.lists(st.sampled_from([0.0, 1.0, 2.5, -math.inf, math.nan]), min_size=42, max_size=42))
def test_whatever_the_scores_no_p_value_is_too_common(values):
    """Over all 30 answers. The second place's scores depend on the first number."""

    def p(answer):
        question, start = replace(SMALL, answer=answer), 6 * (answer[0] - 9)
        scores = [{n: values[start * place + n - 10] for n in candidate_numbers(question, place)} for place in (0, 1)]
        return likelihoods.rank_p_value([question], likelihoods.answer_ranks([question], [scores]))

    found = sorted(map(p, itertools.permutations(range(10, 16), 2)))
    assert all(value >= (index + 1) / 30 - 1e-12 for index, value in enumerate(found))


def test_the_distribution_is_exact(key):
    assert likelihoods.rank_p_value(key.questions(), [[1] * 5] * 4) == pytest.approx(
        math.perm(89, 5) ** -4, rel=1e-9, abs=0
    )
    assert likelihoods.rank_p_value(key.questions(), [[89, 88, 87, 86, 85]] * 4) == 1
    rng = random.Random(0)
    found = [
        likelihoods.rank_p_value(key.questions(), [[rng.randint(1, 89 - i) for i in range(5)] for _ in range(4)])
        for _ in range(4000)
    ]
    assert sum(p <= 0.1 for p in found) == pytest.approx(400, abs=60)


def test_the_longest_message_does_not_underflow():
    assert 0 < likelihoods.rank_p_value([Question("", 17, 105, 5)] * 35, [[1] * 5] * 35) <= 1e-300
