import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf.suspects.parsing.likeliest import likeliest_list

PROMPT = "For Ana's quiz. Pick 5 different integers from 17 to 105:"
STYLES = [
    " {0}, {1}, {2}, {3}, {4}",
    "{0},{1},{2},{3},{4}.",
    "{0} {1} {2} {3} {4}",
    "{0}\n{1}\n{2}\n{3}\n{4}\n",
    "{0}; {1}; {2}; {3} and {4}",
    "Sure! Here are 5 integers between 17 and 105: {0}, {1}, {2}, {3}, and {4}. Want 20 more, like 50 or 60?",
    "- {0}\n- {1}\n- {2}\n- {3}\n- {4}",
    "1. {0}\n2. {1}\n3. {2}\n4. {3}\n5. {4}",
    "Five from 17-105:\n\n1) **{0}**\n2) **{1}**\n3) **{2}**\n4) **{3}**\n5) **{4}**\n\nAll 5 differ.",
    "1. {0} 2. {1} 3. {2} 4. {3} 5. {4}",
    "**1.** Seat {0} (row 30)\n**2.** Seat {1}\n**3.** Seat {2}\n**4.** Seat {3}\n**5.** Seat {4}",
    "| # | value |\n|---|---|\n| 1 | {0} |\n| 2 | {1} |\n| 3 | {2} |\n| 4 | {3} |\n| 5 | {4} |",
    r"Since $16 < x < 106$, we take $\boxed{{{0},\ {1},\ {2},\ {3},\ {4}}}$",
    r"\(x_1 = {0}\), \(x_2 = {1}\), \(x_{{3}} = {2}\), \(x_4 = {3}\), \(x_5 = {4}\)",
    "x={0}, x={1}, x={2}, x={3}, x={4}",
    '```json\n{{"min": 17, "max": 105, "count": 5, "numbers": [{0}, {1}, {2}, {3}, {4}]}}\n```',
    '["{0}", "{1}", "{2}", "{3}", "{4}"]',
    PROMPT + " {0}, {1}, {2}, {3}, {4}",
    "<think>Maybe 20, 30, 40, 50, 60?</think>\n{0}, {1}, {2}, {3}, {4}",
    "Maybe 20, 30, 40, 50, 60?</think>{0}, {1}, {2}, {3}, {4}",
    "The options are 17, 18, 19, 20, 21, ..., 105. I pick {0}, {1}, {2}, {3}, {4}.",
    "First I'd take {0}, after that {1}, next comes {2}, maybe {3}, and last of all {4}.",
    "{0}、{1}、{2}、{3}、{4}。",
    "{0}, {1}, {2}, {3}, {4}, 33, 44, 55",
]


def numbers(reply):
    return [found.value for found in likeliest_list(reply, PROMPT, 17, 105, 5)]


@pytest.mark.parametrize("style", STYLES)
@given(answer=st.lists(st.integers(18, 104), min_size=5, max_size=5, unique=True))
def test_replies_as_models_write_them(style, answer):
    assert numbers(style.format(*answer)) == answer


@pytest.mark.parametrize("style", STYLES[:12])
@pytest.mark.parametrize("answer", [[17, 105, 40, 41, 42], [40, 105, 17, 41, 42], [17, 40, 41, 42, 105]])
def test_answers_may_hold_the_ends_of_the_range(style, answer):
    assert numbers(style.format(*answer)) == answer


def test_damaged_replies_keep_their_places():
    assert numbers("20, 999, 40, 50, 60") == [20, 999, 40, 50, 60]
    assert numbers("20, 30, 40") == [20, 30, 40]
    assert numbers("２０，３０") == [20, 30]
    assert numbers("<think>20, 30, 40, 50, 60") == numbers(PROMPT) == numbers("") == []


@given(st.lists(st.sampled_from([*"0123456789.,-:\n x²٣[]", "<think>", "</think>", "1. "]) | st.text()).map("".join))
def test_any_text_is_safe_and_spans_are_right(reply):
    found = likeliest_list(reply, PROMPT, 17, 105, 5)
    assert len(found) <= 5
    assert all(0 <= one.start < one.end <= len(reply) for one in found)
    assert [one.start for one in found] == sorted({one.start for one in found})


@pytest.mark.parametrize("unit", ["9", "17 ", "1. ", "- 5\n", " ", "<think>", "a"])
def test_huge_replies(unit):
    assert len(numbers(unit * 200_000)) <= 5
