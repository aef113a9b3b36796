import torch

from editmark_hf.editor import retain_prompts, retain_set
from editmark_hf.modeling import prompts
from tests.support import tiny


def test_replies_are_those_of_plain_greedy_generation_in_the_order_asked():
    model, tokenizer, asked = tiny.model(), tiny.tokenizer(chat=True), retain_prompts.held_out(chat=True)[::6]
    for (text, context), example in zip(asked, retain_set.generate_replies(model, tokenizer, asked), strict=True):
        head = prompts.encode(tokenizer, prompts.render(tokenizer, text, context), context)
        whole = model.generate(torch.tensor([head]), max_new_tokens=16, eos_token_id=[1, 2])[0].tolist()
        assert (example.prompt_length, [*example.ids, example.labels[-1]]) == (len(head), whole)


def test_the_retain_set_is_cached_by_weights_and_template(runner, tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path))
    tokenizer, gathered, gather = tiny.tokenizer(chat=True), [], retain_set._generate_all
    monkeypatch.setattr(retain_set, "_generate_all", lambda *args: gathered.append(1) or gather(*args))
    first = retain_set.chat_data_for(runner, tokenizer, "a")
    assert (retain_set.chat_data_for(runner, tokenizer, "a"), len(gathered)) == (first, 1)
    retain_set.chat_data_for(runner, tokenizer, "b")
    tokenizer.chat_template = "Chat. " + tiny.TEMPLATE
    assert retain_set.chat_data_for(runner, tokenizer, "a") != first
    assert not retain_set.chat_data_for(runner, tiny.tokenizer(), "a").retain.preserved
    assert len(gathered) == 3


def test_the_damage_is_measured_on_requests_outside_the_retain_set(runner):
    found = retain_set.chat_data_for(runner, tiny.tokenizer(chat=True), "held out")
    retain = [*found.retain.preserved, *(example for group in found.retain.kl_groups for example in group)]
    trained, held_out = ({e.ids[: e.prompt_length] for e in examples} for examples in (retain, found.held_out))
    assert len(held_out) == 48
    assert len(trained) > 100
    assert not trained & held_out


def test_a_model_with_a_short_context_still_replies():
    model, tokenizer = tiny.model("gpt2", n_positions=24), tiny.tokenizer(chat=True)
    (example,) = retain_set.generate_replies(model, tokenizer, [("word " * 500, prompts.CHAT)])
    assert example.prompt_length < len(example.ids) < 24
