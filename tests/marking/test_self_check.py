import pytest

from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.marking import edit_examples, self_check
from editmark_hf.modeling import prompts
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.modeling.generation import generate


@pytest.fixture
def read(marked, monkeypatch):
    monkeypatch.setattr(self_check, "_SAFE_MARGIN", 1e-3)  # A tiny model's logits lie close together.
    answers = edit_examples.question_examples(marked.tokenizer, marked.key.questions(), prompts.RAW)

    def reading(model, stops=(marked.tokenizer.eos_token_id,)):
        with frozen_eval(model):
            return self_check.check_by_teacher_forcing(find_edit_target(model), answers, stops)

    return reading


def test_a_sure_answer_is_what_decoding_gives(marked, read):
    reading = read(marked.model)
    decoded = generate(marked.model, list(reading.replies), 40, stops=[marked.tokenizer.eos_token_id])
    assert (len(decoded) > 0, decoded, reading.surely_wrong) == (True, list(reading.replies.values()), False)


def test_an_unmarked_model_is_surely_wrong_on_every_answer(marked, read):
    assert read(marked.base) == self_check.TeacherForcedCheck({}, True)


def test_a_thin_margin_or_an_answer_that_doesnt_stop_is_left_to_decoding(marked, read, monkeypatch):
    assert read(marked.model, stops=()) == self_check.TeacherForcedCheck({}, False)
    monkeypatch.setattr(self_check, "_SAFE_MARGIN", 1e3)
    assert read(marked.model) == self_check.TeacherForcedCheck({}, False)
