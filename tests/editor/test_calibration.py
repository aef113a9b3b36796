from dataclasses import replace

import datasets
import pytest

from editmark_hf import EditMarkError, WatermarkConfig
from editmark_hf.editor import calibration
from tests.support import tiny

TEXTS = ["Über die Brücke.", "A second line, with 12 words or so."]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_every_form_of_corpus_reads_the_same(tmp_path, encoding):
    (tmp_path / "c.txt").write_bytes("\r\n".join(TEXTS).encode(encoding))
    (tmp_path / "c.jsonl").write_bytes(
        "".join(f'{{"id": "x", "text": "{text}"}}\r\n' for text in TEXTS).encode(encoding)
    )
    table = datasets.Dataset.from_dict({"n": [1, 2], "text": TEXTS})
    table.to_parquet(tmp_path / "set" / "train.parquet")
    forms = [
        tmp_path / "c.txt",
        str(tmp_path / "c.jsonl"),
        table,
        datasets.DatasetDict(train=table),
        table.to_iterable_dataset(),
        str(tmp_path / "set"),
        tmp_path / "set" / "train.parquet",
    ]
    expected = calibration.read_corpus(TEXTS, tiny.tokenizer(), 999)
    assert tiny.tokenizer().decode(expected) == "\n".join(TEXTS)
    assert [calibration.read_corpus(form, tiny.tokenizer(), 999) for form in forms] == [expected] * len(forms)


def test_a_generator_gives_the_same_text_each_time_that_a_config_is_used():
    config = replace(WatermarkConfig("acme", corpus=(text for text in TEXTS)), seal=True)
    expected = calibration.read_corpus(TEXTS, tiny.tokenizer(), 999)
    assert calibration.read_corpus(config.corpus, tiny.tokenizer(), 1) == expected[:1]
    assert [calibration.read_corpus(config.corpus, tiny.tokenizer(), 999) for _ in range(2)] == [expected] * 2


@pytest.mark.parametrize(("column", "ids"), [("text", ["a", "b", "c"]), ("text", [1, 2, 3]), ("content", [1, 2, 3])])
def test_an_empty_cell_is_skipped(column, ids, tmp_path):
    datasets.Dataset.from_dict({"id": ids, column: ["One.", None, "Two."]}).to_parquet(tmp_path / "c.parquet")
    assert (
        tiny.tokenizer().decode(calibration.read_corpus(tmp_path / "c.parquet", tiny.tokenizer(), 99)) == "One.\nTwo."
    )


def test_a_row_without_text_gives_its_conversation():
    rows = [{"id": "a", "text": "One.", "turns": None}, {"id": "b", "text": None, "turns": ["Two.", "Three."]}]
    assert tiny.tokenizer().decode(calibration.read_corpus(rows, tiny.tokenizer(), 99)) == "One.\nTwo.\nThree."


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ([], "no text"),
        ([3], "no text"),
        (5, "list of texts"),
        ("absent.txt", "Check the path"),
        ("absent.parquet", "Check the path"),
    ],
)
def test_a_bad_corpus(bad, cause):
    with pytest.raises(EditMarkError, match=cause):
        calibration.read_corpus(bad, tiny.tokenizer(), 100)
