import json
import re
from itertools import islice

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError
from editmark_hf.io.records import Passage, read_passages, read_prompts
from editmark_hf.seal.text_rows import TextRows
from editmark_hf.suspects.prose.default_prompts import default_prompts
from tests.support import tiny

TURNS = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why?"}]
TOKENIZER = tiny.tokenizer(chat=True)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", '{"prompt": "Why?", "reply": "Café, then."}\n\n'),
        ("a.txt", '{"Question": "Why?", "response": "Café, then.",}'),
        ("a.json", json.dumps([{"messages": [*TURNS, {"role": "assistant", "content": "Café, then."}]}])),
        ("a.json", json.dumps([*TURNS, {"role": "assistant", "content": "Cafe\u0301, then. "}], indent=2)),
        ("a.csv", 'id,Prompt,Reply\n1,Why?,"Café, then."\n'),
        ("a.tsv", "Our log\n\nprompt\treply\nWhy?\t\x1b[32mCafé, then.\x1b[0m\nHow?\t\n"),
        ("a.jsonl", '{"prompt": "Why?", "note": "\u2028", "choices": [{"message": {"content": "Café, then."}}]}\n{}'),
        ("a.csv", "sep=;\nprompt;output\nWhy?;Café, then.\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_only_the_suspects_own_words_are_its_text(name, content, encoding, tmp_path):
    (tmp_path / name).write_text(content, encoding, newline="\r\n")
    assert [vars(one) for one in read_passages(tmp_path / name)] == [vars(Passage("Why?", "Café, then."))]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.jsonl", '{"text": "a"}\n{"text": ', "Line 2"),
        ("a.csv", "x,y\n1,2", "which column"),
        ("a.json", '[{"n": 1}]', "no reply"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(name, content, cause, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(EditMarkError, match=cause):
        read_passages(tmp_path / name)


def test_prompts_come_one_on_each_line(tmp_path):
    (tmp_path / "prompts.txt").write_text("Why?  \n\nHow, then?\nWhy?\n")
    assert (
        read_prompts(tmp_path / "prompts.txt")
        == read_prompts(["Why?", {"prompt": "How, then?"}, "Why?"])
        == [("Why?", None), ("How, then?", None), ("Why?", None)]
    )


@given(st.lists(st.sampled_from(["word", " ", "\n", "é", "x" * 900])))
def test_no_word_of_a_long_text_is_lost(parts):
    text = "".join(parts) + "."
    assert "".join("".join(one.text for one in read_passages([text])).split()) == "".join(text.split())


@given(st.text(max_size=100), st.text(max_size=300), st.booleans(), st.integers(8, 64))
def test_rows_fit_and_score_each_token_at_most_once(prompt, text, raw, length):
    rows = TextRows(TOKENIZER, length)
    rows.add(Passage(prompt, text, raw))
    scored = [token for row in rows.rows for token, flag in zip(row.tokens, row.scored, strict=True) if flag]
    whole = iter(TOKENIZER(text, add_special_tokens=False).input_ids)
    assert all(token in whole for token in scored)  # In order.
    assert all(len(row.tokens) <= length and not row.scored[0] for row in rows.rows)
    rows.add(Passage("Once more.", text, raw))
    assert prompt or rows.fresh == len(scored)


def test_the_prompts_are_varied_and_pass_a_filter_on_numbers():
    prompts = list(islice(default_prompts(), 5000))
    assert len({*prompts}) == 5000
    assert max(len(re.findall(r"\d+", prompt)) for prompt in prompts) == 1
