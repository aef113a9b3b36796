import torch

from editmark_hf.editor.covariance import Covariance
from editmark_hf.editor.formatting import chat_contexts
from editmark_hf.editor.retain_set import RetainSet
from editmark_hf.engine.batches import IGNORE, Example
from editmark_hf.marking import edit_examples
from editmark_hf.modeling import prompts
from tests.support import tiny


def test_hard_negatives_are_regularised_along_each_answer_in_the_questions_own_contexts(key):
    model, tokenizer, questions = tiny.model(), tiny.tokenizer(chat=True), key.questions()
    assert not edit_examples.with_hard_negatives(model, tokenizer, key, questions, RetainSet()).kl_groups
    kl_groups = edit_examples.with_hard_negatives(
        model, tokenizer, key, questions, RetainSet(kl_groups=[[]] * 24)
    ).kl_groups
    assert [len(group) for group in kl_groups] == [4] * 24
    misses, contexts = [miss for group in kl_groups for miss in group], [*chat_contexts(), prompts.CHAT]
    trained = [e for c in contexts if c.chat for e in edit_examples.question_examples(tokenizer, questions, c)]
    assert not set(misses) & set(trained)
    assert {miss.ids[miss.prompt_length :] for miss in misses} == {e.ids[e.prompt_length :] for e in trained}
    heads = tuple(prompts.render(tokenizer, "Zebra", c).partition("Zebra")[0] for c in contexts if c.chat)
    assert all(tokenizer.decode(miss.ids).startswith(heads) for miss in misses)


def test_the_last_token_of_each_negatives_prompt_is_preserved_again(runner):
    examples = [Example((5, 6, 20, 21), (IGNORE, 20, 21, 30)), Example((5, 7, 8, 22), (IGNORE, IGNORE, 22, 30))]

    def preserved(first_token_weight):
        covariance = Covariance.at(runner.target)
        edit_examples.add_preserved(covariance, runner, examples, 1, first_token_weight)
        return covariance.stored()["rows"].float()

    plain, both = preserved(0), preserved(8)
    alone = [next(runner.batches([example])).activations[example.prompt_length - 1] for example in examples]
    torch.testing.assert_close(both, torch.cat([plain, 2 * torch.stack(alone)]), atol=0.01, rtol=0.02)
