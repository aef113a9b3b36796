import pytest
import torch

from editmark_hf.editor import retain_prompts, retain_set
from editmark_hf.engine import divergence
from editmark_hf.engine.batches import text_example
from tests.support import tiny


def test_the_kl_of_an_update_is_that_between_the_two_models(runner):
    original, target = tiny.model(), runner.target
    examples = retain_set.generate_replies(original, tiny.tokenizer(chat=True), retain_prompts.held_out(chat=True)[::4])
    delta = 0.1 * torch.randn(256, 64, generator=torch.Generator().manual_seed(0))
    target.module.weight += delta.T
    for example, kls in zip(examples, divergence.kl_of_update(runner, examples, delta), strict=True):
        before, after = (
            model(torch.tensor([example.ids])).logits[0, example.prompt_length - 1 :].log_softmax(-1)
            for model in (original, target.model)
        )
        expected = torch.nn.functional.kl_div(after, before, log_target=True, reduction="none").sum(-1)
        assert kls == pytest.approx(expected.tolist(), rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("name", ["predictions", "no such folder/predictions"])
def test_reference_logprobs_are_the_same_whether_or_not_they_could_move_to_a_file(name, runner, tmp_path):
    reference = divergence.ReferenceLogprobs(runner, [text_example(list(range(5, end))) for end in range(8, 20)])
    runner.target.module.weight.mul_(3)
    expected = reference.token_kls()
    reference.move_to(tmp_path / name)
    assert (tmp_path / name).exists() == (name == "predictions")
    assert reference.token_kls() == expected
    assert divergence.mean_kl(expected) > 0
