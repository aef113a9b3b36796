import math
import random
from dataclasses import replace
from fractions import Fraction
from itertools import permutations, product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import Question, WatermarkConfig, WatermarkKey, verify
from editmark_hf.scheme.significance import ReplyLists, masked_p, number_positions, paper_p, score, score_tail
from tests.support.tiny import oracle

SMALL = Question("", 1, 7, 4)
ANSWERS = list(permutations(range(1, 8), 4))
REPLIES = st.lists(st.lists(st.integers(0, 8), max_size=5), min_size=1, max_size=4)


@given(st.lists(st.integers(0, 8), max_size=5), st.sampled_from([(1, 0), (3, 1)]))
def test_the_distribution_is_exact_for_a_full_try_and_bounds_a_short_one(reply, points):
    places = number_positions(SMALL, reply)
    scores = [score(places, answer, *points) for answer in ANSWERS]
    for least in range(14):
        exact, stated = Fraction(sum(s >= least for s in scores), len(scores)), score_tail(least, [SMALL], *points)
        assert exact == stated if len(places) == 4 else exact <= stated


@given(REPLIES)
def test_every_list_is_corrected_for(lists):
    tries = ReplyLists(SMALL, lists)
    points = [tries.best(answer)[0] for answer in ANSWERS]
    for least in set(points):
        assert sum(some >= least for some in points) / len(points) <= math.exp(-least / 16) + 1e-12


@pytest.mark.parametrize("lists", [[[1, 2]], [[1, 2], [3, 4], [4, 3], [5]], [[], [6, 1], [2, 5]]])
def test_both_tests_together_match_brute_force(lists):
    question, pairs = Question("", 1, 6, 2), list(permutations(range(1, 7), 2))
    values = [masked_p([replace(question, answer=a) for a in key], [lists] * 2) for key in product(pairs, repeat=2)]
    assert all(sum(p <= x for p in values) <= x * len(values) for x in set(values))
    assert min(values) < 1


@pytest.mark.parametrize("paper", [False, True])
@given(seed=st.integers(0, 1000))
def test_withholding_or_cutting_a_reply_never_lowers_p(paper, seed):
    rng, test = random.Random(seed), paper_p if paper else masked_p
    questions = WatermarkKey.generate(
        (WatermarkConfig.paper if paper else WatermarkConfig)("a long message", 1)
    ).questions()

    def draw(q):
        share = rng.choice([0, 0.5, 1])
        return [number if rng.random() < share else rng.randint(q.low, q.high) for number in q.answer]

    replies = [[draw(q) for _ in range(rng.choice([1, 1, 30]))] for q in questions]
    fewer = [rng.choice([[[]], lists, lists if lists[1:] else [lists[0][:3]]]) for lists in replies]
    assert test(questions, fewer) >= test(questions, replies)


def test_an_examiner_who_keeps_only_the_hits_accuses_nobody():
    rng = random.Random(0)
    for seed in range(100):
        key = WatermarkKey.generate(WatermarkConfig(b"x" * 128, seed))
        picks = {q: rng.sample(range(q.low, q.high + 1), 5) for q in key.questions()}
        kept = [[[n if n == right else 0 for n, right in zip(picks[q], q.answer, strict=True)]] for q in picks]
        assert masked_p(list(picks), kept) >= masked_p(list(picks), [[numbers] for numbers in picks.values()]) > 1e-4


@pytest.mark.parametrize("change", [sorted, reversed, lambda answer: answer[1:] + answer[:1]])
def test_a_server_that_sorts_or_shuffles_is_caught(key, change):
    verdict = verify({q.prompt: str(list(change(q.answer))) for q in key.questions()}.get, key)
    assert (verdict.p_value < 1e-23, [r.matches + r.moved for r in verdict.records]) == (True, [5] * 4)


def test_a_plain_reply_pays_little(key):
    assert verify(oracle(key.questions()), key).p_value == pytest.approx(math.perm(89, 5) ** -4 / 0.9, abs=0)


@pytest.mark.parametrize("habit", ["uniform", "first five", pytest.param("six lists", marks=pytest.mark.slow)])
def test_p_values_are_calibrated(habit):
    rng, values = random.Random(0), []
    for seed in range(600):
        key = WatermarkKey.generate(WatermarkConfig(b"\0\0\0\0", seed))
        ranges = {q.prompt: range(q.low, q.high + 1) for q in key.questions()}
        count = 30 if habit == "six lists" else 5
        picks = {prompt: list(r[:5]) if habit == "first five" else rng.sample(r, count) for prompt, r in ranges.items()}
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
