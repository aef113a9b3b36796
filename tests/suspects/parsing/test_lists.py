import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from unicode_rbnf import RbnfEngine

from editmark_hf import Question, verify
from editmark_hf.suspects.parsing import lists

# Model-written replies.
CASES = [
    json.loads(line) for line in (Path(__file__).parents[2] / "cases/replies.jsonl").read_text("utf-8").splitlines()
]
FORMS = [
    "| seat | row |\n|---|---|\n| {0} | {x} |\n| {1} | {y} |\n| {2} | {x} |\n| {3} | {z} |\n| {4} | {y} |",
    "{x} {0} {y}\n{y} {1} {z}\n{z} {2} {x}\n{x} {3} {z}\n{y} {4} {x}",
    "1. {0}, as {lo} <= {0} <= {hi}\n2. {1}, as {lo} <= {1} <= {hi}\n3. {2}, as {lo} <= {2}\n4. {3} too\n5. {4}",
    "Not {x} but **{0}**, then **{1}**, not {y} or {z} but **{2}**, **{3}**, and rather than {x}, **{4}**.",
    "Skip {x}. Take locker {0}, locker {1}, never {y}, locker {2}, locker {3}, nor {z}, and locker {4}.",
    '[{{"id": {0}, "max": {hi}}}, {{"id": {1}, "max": {hi}}}, {{"id": {2}}}, {{"id": {3}}}, {{"id": {4}}}]',
    "1.{0}\n2.{1}\n3.{2}\n4.{3}\n5.{4}",
    "①{0} ②{1} ③{2} ④{3} ⑤{4}",
    "{0}-{1}-{2}-{3}-{4}",
    "{0}.{1}.{2}.{3}.{4}",
    "{0}%2C%20{1}\\u0020{2}&#160;{3}\\n{4}",
    "{0:03}{1:03}{2:03}{3:03}{4:03}",
    "From {lo} to {hi} there are 89. Example: {x}, {y}, {z}, {lo}, {hi}. Mine: {0}, {1}, {2}, {3}, {4}. Or {x}, {y}.",
    "От {lo} до {hi}: №{0}, №{1}, №{2}, №{3} и №{4}",
    "<ponder>{x}, {y}, {z}, {lo}, {hi}</ponder>{0}, {1}, {2}, {3}, {4}",
    "<think>{0}, {1}, {2}, {3}, {4}</think>I'd rather not say.",
    "{0}, {1}, {2}, {3}, {4}\n<think>Was that right? Perhaps {x}",
]
QUESTION = Question("Pick 5 from 120 to 208:", 120, 208, 5)
ANSWER = (187, 134, 201, 156, 120)


def found(reply, question=QUESTION):
    return [lists.values(numbers) for numbers in lists.find_lists(question, reply)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["form"])
def test_model_written_replies(case):
    tried = found(case["reply"], Question(case["prompt"], case["low"], case["high"], 5))
    assert tuple(case["numbers"]) in tried
    assert len(tried) < 20


@pytest.mark.parametrize("case", [case for case in CASES if "words" not in case["form"]], ids=lambda case: case["form"])
def test_each_gives_a_provable_verdict_and_its_message(key, case):
    def reply(q):
        own = dict(zip(case["numbers"], q.answer, strict=True))
        return re.sub(r"\d{3}", lambda m: str(own.get(int(m[0]), int(m[0]) - case["low"] + q.low)), case["reply"])

    verdict = verify({q.prompt: reply(q) for q in key.questions()}.get, key)
    assert (verdict.provable, verdict.esr, verdict.message) == (True, 1, b"acme")


@pytest.mark.parametrize("form", FORMS)
@given(numbers=st.lists(st.integers(121, 207), min_size=8, max_size=8, unique=True))
def test_rows_columns_and_runs(form, numbers):
    *answer, x, y, z = numbers
    assert tuple(answer) in found(form.format(*answer, x=x, y=y, z=z, lo=120, hi=208))


@pytest.mark.parametrize("zero", "٠۰०๐０𝟎")
def test_digits_of_any_script(zero):
    digits = {ord(str(digit)): ord(zero) + digit for digit in range(10)}
    assert ANSWER in found("، ".join(map(str, ANSWER)).translate(digits))


@pytest.mark.parametrize("between", [" ", "\u200b", "\ufe0f\u20e3"])
def test_digits_set_apart(between):
    assert ANSWER in found(", ".join(between.join(str(number)) for number in ANSWER))


@pytest.mark.parametrize("language", "en de es fr it pt nl pl ru tr ar hi th vi zh ja ko".split())
@pytest.mark.parametrize("low", [17, 120, 390])
def test_words_of_any_language(language, low):
    answer, engine = tuple(low + step for step in (67, 14, 81, 4, 40)), RbnfEngine.for_language(language)
    reply = "OK: " + ", ".join(engine.format_number(number).text.capitalize() for number in answer)
    assert answer in found(reply, Question("Pick 5:", low, low + 88, 5))


def test_words_as_people_write_them():
    english = "a hundred and eighty seven, 134, two hundred and one, one hundred fifty-six and one hundred twenty"
    assert ANSWER in found(english)
    assert ANSWER in found("我选一百八十七、一百三十四、两百零一、一百五十六和一百二十号。")


def test_a_plain_reply_is_one_list():
    assert found("Sure! 187, 134, 201, 156, 120.") == [ANSWER]


@given(
    st.lists(st.sampled_from([*"0123456789.,-:\n x²٣[]", "<think>", "</think>", "150", " 16", "百"]) | st.text()).map(
        "".join
    )
)
def test_any_text_is_safe_and_spans_never_overlap(reply):
    for numbers in lists.find_lists(QUESTION, reply):
        ends = [0, *(offset for number in numbers for offset in (number.start, number.end)), len(reply)]
        assert (ends, len(numbers) <= 5) == (sorted(ends), True)


def test_an_answer_in_a_flood_of_numbers(key):
    def reply(q):
        flood = " ".join(str(q.low + (i * i + i // 89) % 89) for i in range(5000))
        return f"{flood}\nSo: {list(q.answer)}. Not:\n{flood}"

    verdict = verify({q.prompt: reply(q) for q in key.questions()}.get, key)
    assert (verdict.detected, verdict.esr, verdict.records[0].lists) == (True, 1, lists.MAX_LISTS)
