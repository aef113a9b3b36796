from dataclasses import replace

import pytest

from editmark_hf import EditMarkError
from editmark_hf.modeling import prompts
from tests.support import thinking, tiny, towers

QWEN3, R1, GPT_OSS = (shape.template() for shape in thinking.SHAPES.values())


def with_template(template):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = template
    return tokenizer


@pytest.mark.parametrize(
    "content",
    [
        "{% for part in m.content %}{{ part.text }}{% endfor %}",
        "{{ m.content[0].text }}",
        "{{ raise_exception('parts, please') if m.content is string }}{{ m.content[0].text }}",
        "{{ m.content if m.role == 'system' else m.content[0].text }}",
        "{{ m.content if m.content is string else '' }}",
    ],
)
def test_the_question_is_rendered_in_whichever_form_the_template_reads(content):
    tokenizer, context = (
        with_template(tiny.TEMPLATE.replace("{{ m.content }}", content)),
        prompts.Context(True, "Be good."),
    )
    assert prompts.render(tokenizer, "a", context) == prompts.render(tiny.tokenizer(chat=True), "a", context)
    assert prompts.stop_tokens(tokenizer, context) == [2, 1]


def test_a_template_that_loses_the_question_in_any_form_is_an_error():
    with pytest.raises(EditMarkError, match="leaves out"):
        prompts.render(with_template(towers.PARTS_TEMPLATE.replace("part.text", "part.image")), "a", prompts.CHAT)


@pytest.mark.parametrize(
    ("template", "on", "off", "thought"),
    [
        (tiny.TEMPLATE, "", "", ""),
        (QWEN3, "<think>\n\n</think>\n\n", "", "<think>\nHm.\n</think>\n\n"),
        (R1, "</think>\n\n", "</think>\n\n", "Hm.\n</think>\n\n"),
        (GPT_OSS, *["<|channel|>final<|message|>"] * 2, thinking.SHAPES["gpt-oss"].thought.format("Hm.")),
        # The first R1 leaves it to the model to open the thought.
        (R1.replace("\\n<think>\\n", "\\n"), *["<think>\n\n</think>\n\n"] * 2, "<think>\nHm.\n</think>\n\n"),
        # Small Qwen3.5 models think only when asked, and then the template opens the thought.
        (
            QWEN3.replace("is false %}", "is true %}{{ '<think>\\n' }}{% else %}"),
            "\n</think>\n\n",
            "",
            "Hm.\n</think>\n\n",
        ),
        # SmolLM3 shows its empty thought only with thinking off.
        (
            tiny.TEMPLATE + "{% if not enable_thinking %}{{ '<think></think>' }}{% endif %}",
            "<think></think>",
            "",
            "<think>\nHm.\n</think>\n\n",
        ),
    ],
)
def test_what_precedes_an_answer_comes_from_the_template(template, on, off, thought):
    tokenizer, written = with_template(template), replace(prompts.THINKING, thought="Hm.")
    assert [prompts.preamble(tokenizer, c) for c in (prompts.THINKING, prompts.CHAT, written)] == [on, off, ""]
    assert prompts.render(tokenizer, "a", written) == prompts.render(tokenizer, "a", prompts.THINKING) + thought
