import sys

import pytest

from editmark_hf import EditMarkError, verify_model
from editmark_hf.modeling import prompts
from tests.support import tiny

BOMBS = {
    "steps": "{% for a in range(99999) %}" * 3 + "{% endfor %}" * 3,
    "200,000": "{% macro f(n) %}{% if n %}{{ f(n - 1) }}{{ f(n - 1) }}{% endif %}{% endmacro %}{{ f(60) }}",
    "over": "{{ [1] | slice(10000000000) | list }}",
    "power": "{{ 9 ** (9 ** 99) }}",
    "characters": "{{ 'a' * 1000000 }}",
    "memory": "{% macro f() %}{{ f() }}{% endmacro %}{{ f() }}",
}


@pytest.mark.parametrize("cause", [pytest.param(one, marks=[pytest.mark.slow] * (one == "over")) for one in BOMBS])
def test_a_template_that_would_not_end_clears_nobody(marked, key, cause):
    tokenizer, tracer = tiny.tokenizer(), sys.gettrace()
    tokenizer.chat_template = BOMBS[cause] + tiny.TEMPLATE
    with pytest.raises(EditMarkError, match=f"chat template .*{cause}"):
        verify_model(marked.model, tokenizer, key)
    assert (verify_model(marked.model, tokenizer, marked.key).way, sys.gettrace()) == ("raw", tracer)


def test_bold_text_and_unpacked_arguments_are_no_powers():
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = "a**b** {{ 'c**d' }}{% set _ = dict(a=1, **{}) %}" + tiny.TEMPLATE
    assert prompts.render(tokenizer, "Hi", prompts.CHAT).startswith("a**b** c**d<s>user: Hi")
