import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from editmark_hf import WatermarkConfig, WatermarkKey
from editmark_hf.buyers.candidates import Candidates
from editmark_hf.buyers.questions import BuyerQuestions
from editmark_hf.scheme.significance import ReplyScorer

NAMES = {str(number): str(number) for number in range(20)}


@pytest.mark.parametrize(("n", "m"), [(89, 5), (8, 8), (10_000, 6)])
@settings(max_examples=20)
@given(random=st.randoms(use_true_random=True))
def test_all_candidates_together_score_as_each_name_would(n, m, random):
    code = BuyerQuestions(WatermarkKey.generate(WatermarkConfig("acme", seed=1, n=n, m=m)))

    def near(answer):
        numbers = [number + random.choice([0, 0, 1, n]) for number in answer]
        return random.choice([numbers, numbers[1:], numbers[::-1], []])

    replies = [[near(code.answers(random.choice("012"))[i]) for _ in range(random.randint(1, 4))] for i in range(8)]
    match = ReplyScorer(code.questions, replies, 3, 1)
    assert Candidates(code, NAMES).scores(match).tolist() == [[*match.scores(code.answers(name))] for name in NAMES]
