from itertools import count

import pytest

from editmark_hf import verify
from tests.support.tiny import oracle


@pytest.mark.parametrize(("right_in_three", "detected"), [(2, True), (1, False)])
def test_samples_merge_by_majority_and_not_by_the_answer(key, right_in_three, detected):
    turn, right = count(), oracle(key.questions())
    wrong = {q.prompt: str(list(range(q.low, q.low + 5))) for q in key.questions()}
    assert (
        verify(lambda p: right(p) if next(turn) % 3 < right_in_three else wrong[p], key, samples=3).detected is detected
    )
