import math
import string

from editmark_hf.scheme import wordings


def test_the_grammar_has_over_four_billion_wordings():
    def size(text):
        names = {name for _, name, _, _ in string.Formatter().parse(text)}
        return math.prod(len(set(wordings.SLOTS[name])) for name in names & wordings.SLOTS.keys())

    assert sum(map(size, set(wordings.LEADS))) * sum(map(size, set(wordings.FRAMES))) >= 2**32
