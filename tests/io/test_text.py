import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import WatermarkKey
from editmark_hf.io.text import parse_json


@given(st.lists(st.text(st.sampled_from([*'a,]}"\\“”`\n'])), min_size=1))
def test_repairing_json_never_changes_a_string(strings):
    assert parse_json(f"```json\n{json.dumps(strings, ensure_ascii=False)[:-1]},\n]\n```") == strings


@pytest.mark.parametrize("text", ["", "[1, 2", "[" * 100_000, "```\n[1,,]\n```"], ids=range(4))
def test_what_cant_be_mended(text):
    with pytest.raises(ValueError, match="not JSON"):
        parse_json(text)


def test_a_key_that_came_through_a_chat(key, tmp_path):
    text = key.save(tmp_path / "key").read_text()
    (tmp_path / "pasted").write_text(f"```json\n{text.rstrip()[:-2]},\n}}\n```\n")
    assert WatermarkKey.load(tmp_path / "pasted") == key
