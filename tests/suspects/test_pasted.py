import json

import pytest

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify
from editmark_hf.suspects import pasted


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
