import random
from fractions import Fraction
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import Question, WatermarkConfig, WatermarkKey, verify
from editmark_hf.scheme.significance import Chance, score, usable
from tests.support.tiny import oracle


@given(st.lists(st.integers(0, 8), max_size=5), st.sampled_from([(1, 0), (3, 1)]))
def test_the_distribution_matches_brute_force(reply, points):
    question = Question("", 1, 6, 4)
    places = usable(question, reply)
    scores = [score(places, answer, *points) for answer in permutations(range(1, 7), 4)]
    chance = Chance([question], [places], *points)
    for least in range(14):
        assert chance.at_least(least) == Fraction(sum(s >= least for s in scores), len(scores))


@pytest.mark.parametrize("habit", ["uniform", "first five"])
def test_p_values_are_calibrated(habit):
    rng, values = random.Random(0), []
    for seed in range(600):
        key = WatermarkKey.generate(WatermarkConfig(b"\0\0\0\0", seed))
        ranges = {q.prompt: range(q.low, q.high + 1) for q in key.questions()}
        picks = {prompt: rng.sample(r, 5) if habit == "uniform" else list(r[:5]) for prompt, r in ranges.items()}
        values.append(verify(lambda prompt, picks=picks: str(picks[prompt]), key).p_value)
    assert min(values) > 1e-6
    for x in (0.003, 0.03, 0.25):
        assert sum(p <= x for p in values) <= 600 * x + 3 * (600 * x) ** 0.5
    assert sum(p <= 0.25 for p in values) > 60  # And not uselessly cautious.


@pytest.mark.parametrize("message", [b"\0\0\0\0", b"\0\0\0\1" * 8, b"\0" * 128])
def test_the_paper_preset_doesnt_accuse_a_model_that_counts_up(message):
    key = WatermarkKey.generate(WatermarkConfig.paper(message, seed=1))
    counting = {q.prompt: str(list(range(q.low, q.low + 5))) for q in key.questions()}
    assert not verify(counting.get, key).detected


def test_the_p_value_never_underflows_to_zero():
    key = WatermarkKey.generate(WatermarkConfig(b"x" * 128))
    assert 0 < verify(oracle(key.questions()), key).p_value < 1e-300
