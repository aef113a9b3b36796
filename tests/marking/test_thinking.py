import pytest

from editmark_hf import WatermarkConfig, apply_editmark, verify, verify_model
from tests.support import thinking, tiny


@pytest.mark.parametrize("name", thinking.SHAPES)
def test_the_mark_is_exact_through_a_reasoning_parser(name):
    model, tokenizer, shape = tiny.model(hidden_size=128), tiny.tokenizer(), thinking.SHAPES[name]
    tokenizer.chat_template = shape.template(end="</s>")
    key = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1)).key
    assert verify(thinking.served(model, tokenizer, shape, end="</s>"), key).esr == 1
    assert verify_model(model, tokenizer, key).esr == 1
    if name == "qwen3":
        assert verify(thinking.served(model, tokenizer, shape, end="</s>", enable_thinking=False), key).esr == 1
