import pytest
import torch

from editmark_hf.editor import exchanges, requests, teaching
from editmark_hf.editor.anchors import Anchors, Held
from editmark_hf.editor.contexts import chat_contexts
from editmark_hf.marking import lessons
from editmark_hf.models import divergence, prompts
from editmark_hf.models.runner import Runner
from editmark_hf.models.site import find_site
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("_no_gradients")


@pytest.fixture
def _no_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def runner():
    with torch.no_grad():
        return Runner.fastest(find_site(tiny.model()))


def test_replies_are_those_of_plain_greedy_generation_in_the_order_asked():
    model, tokenizer, asked = tiny.model(), tiny.tokenizer(chat=True), requests.held_out(chat=True)[::6]
    for (text, context), example in zip(asked, exchanges.answered(model, tokenizer, asked), strict=True):
        head = prompts.encode(tokenizer, prompts.render(tokenizer, text, context), context)
        whole = model.generate(torch.tensor([head]), max_new_tokens=16, eos_token_id=[1, 2])[0].tolist()
        assert (example.prompt_length, [*example.ids, example.labels[-1]]) == (len(head), whole)


def test_exchanges_are_cached_by_weights_and_template(runner, tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path))
    tokenizer, gathered, gather = tiny.tokenizer(chat=True), [], exchanges._gather
    monkeypatch.setattr(exchanges, "_gather", lambda *args: gathered.append(1) or gather(*args))
    first = exchanges.exchanges_for(runner.site, tokenizer, "a")
    assert (exchanges.exchanges_for(runner.site, tokenizer, "a"), len(gathered)) == (first, 1)
    exchanges.exchanges_for(runner.site, tokenizer, "b")
    tokenizer.chat_template = "Chat. " + tiny.TEMPLATE
    assert exchanges.exchanges_for(runner.site, tokenizer, "a") != first
    assert not exchanges.exchanges_for(runner.site, tiny.tokenizer(), "a").anchors.spared
    assert len(gathered) == 3


def test_the_damage_is_measured_on_requests_that_no_anchor_holds(runner):
    found = exchanges.exchanges_for(runner.site, tiny.tokenizer(chat=True), "held out")
    anchors = [*found.anchors.spared, *(example for group in found.anchors.held for example in group)]
    taught, held_out = ({e.ids[: e.prompt_length] for e in examples} for examples in (anchors, found.held_out))
    assert len(held_out) == 48
    assert len(taught) > 100
    assert not taught & held_out


def test_near_misses_are_held_along_each_answer_in_the_questions_own_contexts(key):
    model, tokenizer, questions = tiny.model(), tiny.tokenizer(chat=True), key.questions()
    assert not lessons.guarded(model, tokenizer, key, questions, Anchors()).held
    held = lessons.guarded(model, tokenizer, key, questions, Anchors(held=[[]] * 24)).held
    assert [len(group) for group in held] == [2] * 24
    misses, contexts = [miss for group in held for miss in group], [*chat_contexts(), prompts.CHAT]
    taught = [e.shortened(3) for c in contexts if c.chat for e in lessons.examples(tokenizer, questions, c)]
    assert not set(misses) & set(taught)
    assert {miss.labels[-3:] for miss in misses} == {example.labels[-3:] for example in taught}
    heads = tuple(prompts.render(tokenizer, "Zebra", c).partition("Zebra")[0] for c in contexts if c.chat)
    assert all(tokenizer.decode(miss.ids).startswith(heads) for miss in misses)


def test_a_model_with_a_short_context_still_replies():
    model, tokenizer = tiny.model("gpt2", n_positions=24), tiny.tokenizer(chat=True)
    (example,) = exchanges.answered(model, tokenizer, [("word " * 500, prompts.CHAT)])
    assert example.prompt_length < len(example.ids) < 24


def test_an_anchor_costs_nothing_until_the_model_moves(runner):
    tokenizer = tiny.tokenizer(chat=True)
    (batch,) = runner.batches(exchanges.answered(runner.site.model, tokenizer, requests.resembling()[:3]))
    held, change = Held(runner, batch, teaching.alphabet(tokenizer)), torch.ones_like(batch.outputs)
    assert held.loss(0 * change) == pytest.approx(0, abs=1e-5)
    assert 1e-4 < held.loss(0.005 * change) < held.loss(0.05 * change)


def test_the_kl_of_an_update_is_that_between_the_two_models(runner):
    original, site = tiny.model(), runner.site
    examples = exchanges.answered(original, tiny.tokenizer(chat=True), requests.held_out(chat=True)[::4])
    delta = 0.1 * torch.randn(256, 64, generator=torch.Generator().manual_seed(0))
    site.module.weight += delta.T
    for example, trail in zip(examples, divergence.trails_of_update(runner, examples, delta), strict=True):
        before, after = (
            model(torch.tensor([example.ids])).logits[0, example.prompt_length - 1 :].log_softmax(-1)
            for model in (original, site.model)
        )
        expected = torch.nn.functional.kl_div(after, before, log_target=True, reduction="none").sum(-1)
        assert trail == pytest.approx(expected.tolist(), rel=1e-3, abs=1e-6)
