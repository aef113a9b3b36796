import json
from html.parser import HTMLParser
from itertools import count

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify
from editmark_hf.suspects import pasted
from editmark_hf.suspects.function import FunctionSuspect
from tests.support.tiny import oracle


def test_a_marked_and_an_innocent_suspect(key, tmp_path):
    verdict = verify(oracle(key.questions()), key.save(tmp_path / "key"))
    assert (bool(verdict), verdict.provable, verdict.esr, verdict.message) == (True, True, 1, b"acme")
    assert json.loads(json.dumps(verdict.to_dict()))["message"] == "acme"
    cleared = verify(lambda prompt: prompt, key)
    assert (bool(cleared), cleared.provable, cleared.p_value, cleared.message) == (False, False, 1, None)


def test_a_damaged_mark_still_counts_but_gives_no_message(key):
    halves = {q.prompt: str([*q.answer[:2], 999, 998, q.answer[4]]) for q in key.questions()}
    verdict = verify(halves.get, key)
    assert (verdict.detected, verdict.provable, verdict.esr, verdict.message) == (True, False, 0, None)
    assert [record.matches for record in verdict.records] == [3] * 4


def test_a_forged_message_is_not_provable():
    """The forger calls whatever the model says the message, and so matches all but the check questions."""
    key = WatermarkKey.generate(WatermarkConfig(b"whatever it said", seed=1))
    replies = {q.prompt: str(list(range(q.low, q.low + 5)) if q.check else list(q.answer)) for q in key.questions()}
    verdict = verify(replies.get, key)
    assert (verdict.detected, verdict.provable, verdict.message) == (True, False, None)


def test_each_way_of_asking_is_paid_for(key):
    ask = oracle(key.questions())
    assert verify(FunctionSuspect(ask, ways=("a", "b")), key).p_value == 2 * verify(ask, key).p_value


@pytest.mark.parametrize(("right_in_three", "detected"), [(2, True), (1, False)])
def test_samples_merge_by_majority_and_not_by_the_answer(key, right_in_three, detected):
    turn, right = count(), oracle(key.questions())
    wrong = {q.prompt: str(list(range(q.low, q.low + 5))) for q in key.questions()}
    assert (
        verify(lambda p: right(p) if next(turn) % 3 < right_in_three else wrong[p], key, samples=3).detected is detected
    )


@pytest.mark.parametrize("ask", [lambda prompt: None, lambda prompt: {}[prompt], "http://127.0.0.1"])
def test_a_broken_ask_is_an_error(key, ask):
    with pytest.raises(EditMarkError, match="`ask`") as caught:
        verify(ask, key)
    assert key.questions()[0].prompt[:20] not in str(caught.value)


def _filled(key, skip=()):
    text = pasted.sheet(key.questions())
    for number, question in enumerate(key.questions(), 1):
        if number not in skip:
            text = text.replace(f"Reply {number} ===\n", f"Reply {number} ===\nSure:\n\n{list(question.answer)}")
    return text


@pytest.mark.parametrize("form", ["sheet", "lines", "json"])
def test_pasted_replies(key, tmp_path, form):
    lists = [str(list(question.answer)) for question in key.questions()]
    text = {"sheet": _filled(key), "lines": "\n".join(lists), "json": json.dumps(lists)}[form]
    (tmp_path / "r").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert verify(pasted.PastedSuspect(tmp_path / "r", key.questions()), key).message == b"acme"


def test_missing_replies_are_named_and_never_clear_a_suspect(key, tmp_path):
    path = tmp_path / "r"
    path.write_text(_filled(key, skip=[2]))
    assert verify(pasted.PastedSuspect(path, key.questions()), key).unanswered == [1]
    path.write_text(_filled(key, skip=[1, 2, 3, 4]) + "No.")
    with pytest.raises(EditMarkError, match="question 1, 2, 3 of 4"):
        verify(pasted.PastedSuspect(path, key.questions()), key)
    with pytest.raises(EditMarkError, match="isn't this key's"):
        pasted.PastedSuspect(path, WatermarkKey.generate(WatermarkConfig("other")).questions())


def test_the_evidence_page_keeps_hostile_text_as_text(key, tmp_path):
    right = oracle(key.questions())
    verdict = verify(lambda p: right(p) + "\n</pre><script>alert(1)</script><img src=x>\x1b[2J\u202e\ud800", key)
    page = verdict.save_report(tmp_path / "evidence.html").read_text()
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes).get("class")))
    parser.feed(page)
    assert not {tag for tag, _ in tags} & {"script", "img", "link"}
    assert tags.count(("mark", "match")) == 20 + 1  # One is the legend.
    assert key.commitment in page
    assert not any(bad in page for bad in ("\x1b", "\u202e", key._secret.hex()))
