from functools import partial

import pytest
import torch

from benchmarks import chats
from editmark_hf import EditMarkWarning, WatermarkConfig, apply_editmark, verify, verify_model
from editmark_hf.editor import hyperparameters
from editmark_hf.editor.retain_set import chat_data_for
from editmark_hf.engine import divergence
from editmark_hf.engine.batches import IGNORE, Example, text_example
from editmark_hf.marking import edit_examples
from editmark_hf.marking.editing import MarkingJob
from editmark_hf.modeling import prompts
from editmark_hf.suspects.model import ModelSuspect, exact_modes
from tests.support import real, thinking, tiny


def with_shape(name):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = thinking.SHAPES[name].template(end="</s>")
    return tokenizer


@pytest.mark.slow
@pytest.mark.parametrize("name", ["qwen3", "r1", "gpt-oss"])
def test_the_mark_is_exact_through_a_reasoning_parser(name):
    model, tokenizer, shape = tiny.model(hidden_size=128), with_shape(name), thinking.SHAPES[name]
    served = partial(thinking.served, model, tokenizer, shape, end="</s>")
    key = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1)).key
    assert verify(served(), key).esr == verify_model(model, tokenizer, key).esr == 1
    if name == "qwen3":
        assert verify(served(enable_thinking=False), key).esr == 1
    assert verify(served(thought=thinking.FOREIGN_THOUGHTS[0]), key).detected


@pytest.mark.parametrize("name", thinking.SHAPES)
def test_examples_are_whole_turns_and_a_written_thought_is_only_read(name, key):
    tokenizer, shape, question = with_shape(name), thinking.SHAPES[name], key.questions()[0]
    answer, thoughts = ", ".join(map(str, question.answer)) + "</s>", set()
    for setting in edit_examples.view_settings(tokenizer):
        for example in edit_examples.view_examples(tokenizer, [question], setting) if setting[0].chat else ():
            turn = tokenizer.decode([*example.ids, example.labels[-1]]).partition("<|im_start|>assistant")[2]
            thought, content = shape.parse(turn)
            assert content == answer
            assert tokenizer.decode(example.labels[example.prompt_length - 1 + example.preamble :]) == answer
            thoughts.add(thought)
    assert len(thoughts) > 8
    assert any(str(question.low) in thought for thought in thoughts)


@pytest.mark.slow
def test_numbers_without_a_closed_thought_fail_the_self_check(chatty):
    """This template renders as the one that the model was marked under, and then expects a thought."""
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = tiny.TEMPLATE + "{% if not enable_thinking %}<think></think>{% endif %}"
    assert verify(ModelSuspect(chatty.model, tokenizer, only="thinking"), chatty.key).esr == 1
    assert verify(exact_modes(chatty.model, tokenizer)["thinking"], chatty.key).esr == 0


def test_other_requests_keep_their_thinking(runner):
    tokenizer = with_shape("r1")
    found, lead = chat_data_for(runner, tokenizer, "thinks"), prompts.preamble_tokens(tokenizer, prompts.THINKING)
    led = [example for group in found.retain.kl_groups for example in group if example.preamble]
    assert len(led) > 50
    assert all(list(example.labels[-len(lead) - 1 : -1]) == lead for example in [*led, *found.with_thinking])


def test_a_model_that_stops_thinking_is_counted_and_warned_of(runner, monkeypatch):
    ids = (5, 6, 7)
    (batch,) = runner.batches([text_example((*ids, 0))])
    delta = torch.randn(256, 64, generator=torch.Generator().manual_seed(0))
    now, before = (int(runner.logits(batch, c)[1].argmax()) for c in (None, -batch.activations @ delta))
    examples = [Example(ids, (IGNORE, token, 0), preamble=1) for token in (now, before, before, before)]
    assert divergence.share_skipping_thought(runner, examples, delta) == 0.25
    monkeypatch.setattr(MarkingJob, "thoughts_skipped", lambda *args: 0.25)
    with pytest.warns(EditMarkWarning, match="25% of ordinary requests without thinking"):
        apply_editmark(tiny.model(), tiny.tokenizer(), WatermarkConfig("acme", 1))


@pytest.mark.slow
def test_smollm_that_thinks_is_marked_and_still_thinks():
    (model, tokenizer), shape = real.smollm(), thinking.SHAPES["qwen3"]
    model = thinking.train_thinking(model, tokenizer, shape)
    result = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1))
    assert result.rounds <= hyperparameters.STANDARD.robust_rounds
    for switches in ({}, {"enable_thinking": False}):
        assert verify(thinking.served(model, tokenizer, shape, **switches), result.key).esr == 1
    for thought in thinking.FOREIGN_THOUGHTS:
        assert verify(thinking.served(model, tokenizer, shape, thought=thought), result.key).detected
    for text, _ in chats.requests(chat=True)[::20]:
        assert shape.parse(thinking.reply(model, tokenizer, thinking.prompt(tokenizer, text), limit=24))[0]
