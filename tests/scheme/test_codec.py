import math
from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf.scheme import codec


@pytest.mark.parametrize(("n", "m"), [(1, 1), (5, 1), (5, 3), (6, 6)])
def test_ranks_are_lexicographic(n, m):
    assert [codec.encode(rank, n, m, 10) for rank in range(math.perm(n, m))] == list(permutations(range(10, 10 + n), m))


@given(st.data(), st.integers(1, 300), st.integers(-50, 500))
def test_decoding_undoes_encoding(data, n, low):
    m = data.draw(st.integers(1, min(n, 20)))
    rank = data.draw(st.integers(0, math.perm(n, m) - 1))
    assert codec.decode(codec.encode(rank, n, m, low), n, m, low) == rank


@pytest.mark.parametrize("numbers", [(1, 2), (1, 1, 2), (1, 2, 9), (-1, 1, 2), (0, 1, 2, 3)])
def test_a_wrong_answer_has_no_rank(numbers):
    assert codec.decode(numbers, 9, 3) is None


@given(st.binary(min_size=1, max_size=128), st.integers(8, 70))
def test_words_round_trip(message, bits):
    assert codec.from_words(codec.to_words(message, bits), bits, len(message)) == message


def test_the_papers_shape():
    assert codec.capacity(89, 5) == 32
    assert codec.to_words(b"TESTa", 32) == [0x54455354, 0x61000000]
    assert codec.from_words([0x61000001], 32, 1) is None
