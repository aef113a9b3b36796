import pytest
import torch

from editmark_hf.editor import formatting, retain_prompts, retain_set
from editmark_hf.editor.retain_set import KLRegulariser
from editmark_hf.marking import edit_examples
from editmark_hf.modeling import prompts
from tests.support import tiny


def test_the_kl_term_is_zero_until_the_model_moves(runner):
    tokenizer = tiny.tokenizer(chat=True)
    (batch,) = runner.collate(
        retain_set.generate_replies(runner.target.model, tokenizer, retain_prompts.question_like_requests()[:3])
    )
    kl_groups = KLRegulariser(runner, batch, formatting.answer_token_ids(tokenizer))
    change = torch.ones_like(batch.outputs)
    assert kl_groups.loss(0 * change) == pytest.approx(0, abs=1e-5)
    assert 1e-4 < kl_groups.loss(0.005 * change) < kl_groups.loss(0.05 * change)


def test_a_hard_negative_costs_more_for_a_push_towards_the_secret_answer_than_for_one_away_from_it(runner, key):
    """The first push is small, so that KL hardly tells the two apart."""
    tokenizer = tiny.tokenizer(chat=True, digits=True)
    (batch,) = runner.collate(edit_examples.question_examples(tokenizer, key.questions()[:1], prompts.CHAT))
    kl_groups = KLRegulariser(runner, batch, formatting.answer_token_ids(tokenizer))
    with torch.enable_grad():
        change = torch.zeros_like(batch.outputs, requires_grad=True)
        runner.logits(batch, change).log_softmax(-1).gather(1, batch.labels[:, None]).sum().backward()
    towards = change.grad / change.grad.norm()
    assert kl_groups.loss(0.1 * towards) > 3 * kl_groups.loss(-0.1 * towards)
