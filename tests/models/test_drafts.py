import pytest

from editmark_hf.marking import lessons
from editmark_hf.models import drafts, prompts
from editmark_hf.models.borrowing import borrowed
from editmark_hf.models.generation import generate
from editmark_hf.models.site import find_site


@pytest.fixture
def read(marked, monkeypatch):
    monkeypatch.setattr(drafts, "_SAFE_LEAD", 1e-3)  # A tiny model's logits lie close together.
    answers = lessons.examples(marked.tokenizer, marked.key.questions(), prompts.RAW)

    def reading(model, stops=(marked.tokenizer.eos_token_id,)):
        with borrowed(model):
            return drafts.read(find_site(model), answers, stops)

    return reading


def test_a_sure_draft_is_what_decoding_gives(marked, read):
    reading = read(marked.model)
    decoded = generate(marked.model, list(reading.replies), 40, stops=[marked.tokenizer.eos_token_id])
    assert (len(decoded) > 0, decoded, reading.strays) == (True, list(reading.replies.values()), False)


def test_an_unmarked_model_strays_from_every_draft(marked, read):
    assert read(marked.base) == drafts.Reading({}, True)


def test_a_thin_lead_or_a_draft_that_doesnt_stop_is_left_to_decoding(marked, read, monkeypatch):
    assert read(marked.model, stops=()) == drafts.Reading({}, False)
    monkeypatch.setattr(drafts, "_SAFE_LEAD", 1e3)
    assert read(marked.model) == drafts.Reading({}, False)
