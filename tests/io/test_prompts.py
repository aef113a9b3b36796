import csv
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError
from editmark_hf.audit.damage import read_requests
from editmark_hf.modeling.prompts import CHAT, Context

PLAIN = [("Grüß dich, Ana", CHAT), ("What is 2; or 3?", CHAT)]
MIXED = [PLAIN[0], (PLAIN[1][0], Context(True, "Be brief."))]
TURNS = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": PLAIN[1][0]}]
LATER = [{"role": "assistant", "content": "3"}, {"role": "user", "content": "Why?"}]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("p.txt", "Grüß dich, Ana \n\nWhat is 2; or 3?\n", PLAIN),
        ("p.csv", 'Prompt\n"Grüß dich, Ana"\n\nWhat is 2; or 3?', PLAIN),
        ("p.csv", 'id;system;prompt\n1;;Grüß dich, Ana\n2;Be brief.;"What is 2; or 3?"\n;;\n', MIXED),
        ("p.csv", 'sep=,\nOur prompts,\n,prompt\n,"Grüß dich, Ana\0"\n,Prompt\n,What is 2; or 3?', PLAIN),
        ("p.tsv", "prompt\tsystem\nGrüß dich, Ana\nWhat is 2; or 3?\tBe brief.\n", MIXED),
        ("p.json", json.dumps([PLAIN[0][0], {"prompt": PLAIN[1][0], "system": "Be brief."}], indent=1), MIXED),
        ("p.jsonl", f"{json.dumps({'messages': TURNS + LATER})}\n\n{json.dumps({'prompt': PLAIN[0][0]})}", MIXED),
    ],
)
def test_every_form_reads_the_same(tmp_path, name, text, expected, encoding):
    (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_requests(tmp_path / name, chat=True) == expected


@given(st.lists(st.text('ab ,;"\n\té', min_size=1).filter(str.strip), min_size=1), st.sampled_from(",;\t"))
def test_any_table_that_a_spreadsheet_writes_comes_back(tmp_path_factory, texts, delimiter):
    path = tmp_path_factory.getbasetemp() / "prompts.csv"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([("id", "prompt"), *enumerate(texts)])
    assert [text for text, _ in read_requests(path, chat=True)] == [text.strip() for text in texts]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("p.txt", " \n", "no prompts"),
        ("p.jsonl", '"a"\n{oops', "Line 2"),
        ("p.jsonl", '"a"\n{"topic": "b"}', "Prompt 2 has no text"),
        ("p.json", '{"a": 1}', "Prompt 1 has no text"),
        ("p.json", '["\\ud800"]', "not valid Unicode"),
        ("p.csv", "topic\nWhy?", "headed 'prompt'"),
        ("p.csv", "id,prompt\n1,Well, why?", "more cells"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(EditMarkError, match=cause):
        read_requests(tmp_path / name, chat=True)
