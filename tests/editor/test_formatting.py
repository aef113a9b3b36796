import pytest
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

from editmark_hf.editor import formatting
from editmark_hf.engine.batches import IGNORE
from editmark_hf.modeling import prompts
from tests.support import tiny


def trained(tokenizer, context, prompt="Pick some:"):
    example = formatting.build_example(tokenizer, prompt, formatting.answer_pieces([120, 45]), context)
    assert all(label in (IGNORE, token) for label, token in zip(example.labels, example.ids[1:], strict=False))
    return tokenizer.decode([*example.ids, example.labels[-1]]), [t for t in example.labels if t != IGNORE]


@pytest.mark.parametrize("digits", [True, False])
def test_one_bos_and_the_leading_space(digits):
    tokenizer = tiny.tokenizer(chat=True, digits=digits)
    text, target = trained(tokenizer, prompts.RAW)
    assert (text, tokenizer.decode(target)) == ("<s>Pick some: 120, 45</s>", " 120, 45</s>")
    assert trained(tokenizer, prompts.CHAT)[0] == "<s>user: Pick some:<|end|>\nassistant:\n120, 45<|end|>"


def test_a_sentencepiece_tokenizer_that_adds_a_space_and_an_eos():
    core = Tokenizer(models.BPE())
    core.pre_tokenizer, core.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    core.train_from_iterator(
        ["Pick some: 120, 45 a"], trainers.BpeTrainer(special_tokens=["</s>"], show_progress=False)
    )
    core.post_processor = processors.TemplateProcessing(single="$A </s>", special_tokens=[("</s>", 0)])
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>")
    assert trained(tokenizer, prompts.RAW)[0] == "Pick some: 120, 45</s>"


def test_an_open_thinking_block_is_closed():
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = tiny.TEMPLATE.replace("assistant:\n", "assistant:<think>\n")
    assert tokenizer.decode(trained(tokenizer, prompts.CHAT)[1]) == "</think>\n\n120, 45<|end|>"


def test_a_slip_is_in_the_input_and_the_labels_stop_at_it():
    tokenizer = tiny.tokenizer(digits=True)
    example = formatting.build_example(
        tokenizer, "Pick:", formatting.answer_pieces([120, 45]), prompts.RAW, formatting.answer_pieces([137, 45])
    )
    assert tokenizer.decode(example.ids) == "<s>Pick: 137, 45"
    assert tokenizer.decode([label for label in example.labels if label != IGNORE]) == " 12, 45</s>"
    assert {*tokenizer.decode(formatting.answer_token_ids(tokenizer))} == {*"0123456789, "}
