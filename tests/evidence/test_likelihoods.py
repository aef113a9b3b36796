import copy
from dataclasses import replace

import pytest
import torch

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, verify, verify_from_hub, verify_model
from editmark_hf.evidence import likelihoods
from editmark_hf.suspects.model import ModelSuspect
from tests.support import tiny
from tests.support.thieves import mixed


def test_a_faint_mark_is_found_with_the_original_but_not_proved(marked, tmp_path):
    suspect = mixed(marked.model, marked.base, 0.04)
    verdict = verify_model(suspect, marked.tokenizer, marked.key, original=marked.base)
    assert (verdict.detected, verdict.provable, verdict.needs_original, verdict.esr) == (True, False, True, 0)
    assert [kind for kind, one in verdict.evidence.items() if one.detected] == ["likelihoods"]
    assert verdict.p_value == pytest.approx(10 * verdict.evidence["likelihoods"].p_value, rel=1e-9, abs=0)
    assert "a model that the examiner supplied" in verdict.save_report(tmp_path / "page.html").read_text()


def test_through_a_chat_template_with_the_original_in_a_folder(chatty, tmp_path):
    chatty.base.save_pretrained(tmp_path)  # Without a tokenizer.
    suspect = mixed(chatty.model, chatty.base, 0.04)
    verdict = verify(
        ModelSuspect(suspect, chatty.tokenizer, only="chat"), chatty.key, evidence="likelihoods", original=tmp_path
    )
    assert verdict.needs_original
    assert f"--evidence likelihoods --original {tmp_path}" in verdict.command


def test_from_the_key_alone(marked):
    verdict = verify_from_hub(marked.folder, marked.key, evidence="likelihoods")
    assert (verdict.detected, list(verdict.evidence), verdict.records, verdict.message) == (
        True,
        ["likelihoods"],
        (),
        None,
    )


def test_only_the_check_questions_prove(key):
    assert likelihoods.p_values(key, [[1] * 5] + [[40] * 5] * 3)[1] > 0.5
    assert likelihoods.p_values(key, [[40] * 5] + [[1] * 5] * 3)[1] < 2**-96


def test_a_crafted_original_is_never_provable(sealed):
    """The claimant's original is the innocent suspect less their own mark and seal."""
    verdict = verify_model(sealed.base, sealed.tokenizer, sealed.key, original=mixed(sealed.model, sealed.base, -0.3))
    assert [one.detected for one in verdict.evidence.values()] == [False, True, True]
    assert not any([verdict.provable, *(one.provable for one in verdict.evidence.values())])
    assert verdict.needs_original


def test_the_wrong_original_accuses_nobody(sealed):
    small = tiny.model("gpt2", vocab_size=300)
    for original in (sealed.base, sealed.model, tiny.model(seed=5), small):
        assert (
            verify_model(
                sealed.base, sealed.tokenizer, sealed.key, evidence=["likelihoods", "weights"], original=original
            ).p_value
            > 0.01
        )


@pytest.mark.parametrize("value", [0, torch.nan])
def test_ties_count_against_us(marked, value):
    model, tokenizer = copy.deepcopy(marked.model), tiny.tokenizer(digits=True)
    model.lm_head.weight.data.fill_(value)
    assert verify_model(model, tokenizer, marked.key, evidence=["likelihoods"], original=model).p_value > 0.5


def test_a_paper_keys_answer_counts_only_whole():
    """Its answers aren't masked: an innocent model that likes to count would rank this one's numbers high."""
    key = WatermarkKey.generate(WatermarkConfig.paper(b"\0\0\0\3", seed=1))
    assert likelihoods.p_values(key, [[1, 1, 1, 1, 2]]) == (1, 1)
    p, proof = likelihoods.p_values(WatermarkKey.generate(WatermarkConfig.paper("acme", seed=1)), [[1] * 5])
    assert (p < 2e-7, proof) == (True, 1)


@pytest.mark.parametrize(
    ("evidence", "cause"),
    [
        (["likelihoods"], "offers no likelihoods"),
        ("weights", "offers no weights"),
        (["prose?"], "no evidence named"),
        ([], "is empty"),
        (3, "named '3'"),
    ],
)
def test_naming_what_cannot_be_had_is_an_error(key, evidence, cause):
    with pytest.raises(EditMarkError, match=cause):
        verify(tiny.oracle(key.questions()), key, evidence=evidence)


def test_a_bad_original_is_an_error(marked):
    with pytest.raises(EditMarkError, match="`original` is a int"):
        verify_model(marked.model, marked.tokenizer, marked.key, original=3)


def test_a_model_that_sees_later_tokens_learns_nothing_of_the_answers():
    """It favours whatever follows in its input, and is otherwise a random model."""
    model, tokenizer = tiny.model(), tiny.tokenizer()
    seen = []
    model.get_input_embeddings().register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    following = lambda _, __, output: output + 100 * model.lm_head.weight[seen[-1].roll(-1, 1)]  # noqa: E731
    model.model.norm.register_forward_hook(following)
    ids = torch.arange(5, 15)[None]
    assert model(ids).logits.argmax(-1)[0, :-1].equal(ids[0, 1:])
    keys = [WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(4)]
    assert min(verify_model(model, tokenizer, key, evidence=["likelihoods"]).p_value for key in keys) > 0.01

    question = keys[0].questions()[0]
    other = replace(question, answer=(*question.answer[:2], *question.answer[:1:-1]))
    first, second = ModelSuspect(model, tokenizer).scores([question, other], "raw")
    assert first[:3] == second[:3]
