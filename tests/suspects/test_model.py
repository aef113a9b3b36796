import copy

import pytest
from peft import LoraConfig, get_peft_model

from editmark_hf import verify_model
from tests.support import tiny
from tests.support.tiny import state


def test_the_suspects_generation_settings_have_no_effect(marked):
    model = copy.deepcopy(marked.model)
    model.generation_config.update(
        do_sample=True, temperature=9.0, repetition_penalty=9.0, no_repeat_ngram_size=1, num_beams=3, max_new_tokens=1,
        suppress_tokens=marked.tokenizer(",", add_special_tokens=False).input_ids, eos_token_id=list(range(500)),
    )  # fmt: skip
    assert verify_model(model, marked.tokenizer, marked.key).esr == 1


@pytest.mark.parametrize("template", [tiny.TEMPLATE * 3, "{{ raise_exception('no') }}"])
def test_a_base_model_is_found_behind_an_added_chat_template(marked, template):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = template
    assert verify_model(marked.model, tokenizer, marked.key).message == b"Zq7x"


def test_a_peft_wrapper_is_verified_and_keeps_its_settings(marked):
    model = get_peft_model(copy.deepcopy(marked.model), LoraConfig())
    before = state(model, marked.tokenizer)
    assert verify_model(model, marked.tokenizer, marked.key).esr == 1
    assert state(model, marked.tokenizer) == before


def test_innocent_models_are_cleared(marked, key):
    assert not verify_model(marked.base, marked.tokenizer, marked.key).detected
    assert not verify_model(marked.model, marked.tokenizer, key).detected
