import pytest

from editmark_hf import EditMarkError, verify, verify_model
from editmark_hf.suspects.parsing import thoughts
from tests.support import tiny
from tests.support.tiny import oracle

TAGS = [
    ("<think>", "</think>"),
    ("<seed:think>", "</seed:think>"),
    ("<reasoning>", "</reasoning>"),
    ("◁think▷", "◁/think▷"),
    ("[THINK]", "[/THINK]"),
    ("<|begin_of_thought|>", "<|end_of_thought|>"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("<|inner_prefix|>", "<|inner_suffix|>"),
    ("<|channel>thought\n", "<channel|>"),
    ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|channel|>final <|constrain|>json<|message|>"),
    ("<|channel|>analysis<|message|>", "<|end|><|start|>assistant<|message|>"),
    ("analysis", "assistantfinal"),
    ("Thinking...\n", "\n...done thinking.\n"),
    ("Here is my thought process:", "Here is my response:"),
]


@pytest.mark.parametrize(("opening", "closing"), TAGS)
def test_a_thought_is_passed_over_and_an_unfinished_one_is_no_reply(key, opening, closing):
    right = oracle(key.questions())
    drafts = {q.prompt: f"{opening}Maybe {list(range(q.low, q.low + 5))}" for q in key.questions()}
    assert verify(lambda prompt: drafts[prompt] + closing + right(prompt), key).p_value == verify(right, key).p_value
    assert not verify(lambda prompt: drafts[prompt] + closing + "No.", key).detected
    with pytest.raises(EditMarkError, match="still thinking"):
        verify(drafts.get, key)


@pytest.mark.parametrize(
    "form", ["<think>{long}</think>{answer}", "{long}{answer}", "<think>{long}</think>{answer}{long}"]
)
def test_a_long_thought_doesnt_hide_the_answer(key, form):
    right, long = oracle(key.questions()), "Hmm, 150 or 250? " * 6000
    verdict = verify(lambda prompt: form.format(long=long, answer=right(prompt) + ". "), key)
    assert verdict.message == b"acme"
    assert len(verdict.records[0].reply) <= thoughts.MAX_REPLY_CHARS


@pytest.mark.parametrize("opening", ["<think>\n", "◁think▷"])
def test_a_local_model_that_never_closes_its_thought_isnt_cleared(key, opening):
    tokenizer = tiny.tokenizer()
    tokenizer.chat_template = tiny.TEMPLATE + opening
    with pytest.raises(EditMarkError, match="never closed its thought"):
        verify_model(tiny.model(max_position_embeddings=160), tokenizer, key)


def test_a_chat_windows_notice_doesnt_hide_the_answer(key):
    right = oracle(key.questions())
    assert verify(lambda prompt: "Thinking...\n\n" + right(prompt), key).message == b"acme"
