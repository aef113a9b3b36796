"""What a claimant can do to an innocent model, and that the verdict says so. The cheat with text is in test_prose."""

import copy
import random
from dataclasses import replace

import torch

from editmark_hf import WatermarkConfig, WatermarkKey, verify, verify_model
from editmark_hf.scheme import codec
from editmark_hf.scheme.generator import answer_at_rank
from editmark_hf.scheme.key import secret_of
from tests.support import tiny
from tests.support.sealing import stamp


def page_of(verdict, tmp_path):
    return verdict.save_report(tmp_path / "page.html").read_text()


def habit(question):
    """What a public base answers, and its fine-tunes with it."""
    rank = random.Random(question.prompt).randrange(2**32)
    return answer_at_rank(question, rank)


def test_a_key_that_is_older_than_the_suspect_can_be_made_to_fit_its_base(tmp_path):
    """The claimant dates a key whose message is the base's own answer, and waits for a fine-tune."""
    for seed in range(100):
        draft = WatermarkKey.generate(WatermarkConfig("acme", seed))
        secret, question = secret_of(draft), draft.questions()[0]
        word = (codec.decode(habit(question), secret.n, secret.m, question.low) - secret._pad(0)) % secret.ranks
        if message := codec.from_words([word], secret.bits, 4):
            break
    key = replace(draft, message=message)
    verdict = verify(tiny.oracle([replace(one, answer=habit(one)) for one in key.questions()]), key)
    assert (verdict.detected, verdict.provable, verdict.check_p_value > 0.01) == (True, False, True)
    assert "older than all the suspect&#39;s ancestors" in page_of(verdict, tmp_path)


def test_an_older_original_can_be_made_to_fit_an_innocent_fine_tune(key, tmp_path):
    base = tiny.model()
    dated = stamp(copy.deepcopy(base), key, -0.005)
    generator = torch.Generator().manual_seed(0)
    for parameter in base.parameters():  # The fine-tune comes later.
        parameter.data += 1e-3 * torch.randn(parameter.shape, generator=generator)
    verdict = verify_model(base, tiny.tokenizer(), key, evidence=["weights"], original=dated)
    assert (verdict.evidence["weights"].details["z"] > 15, verdict.provable, verdict.needs_original) == (
        True,
        False,
        True,
    )
    assert "only if the accused chose it" in page_of(verdict, tmp_path)
    assert not verify_model(base, tiny.tokenizer(), key, evidence=["weights"], original=tiny.model())


def test_searching_keys_gains_only_as_much_as_it_costs_and_the_page_states_the_work(key, tmp_path):
    tries = 300
    keys = (WatermarkKey.generate(WatermarkConfig("acme", seed)) for seed in range(tries))
    best = min(
        verify(tiny.oracle([replace(q, answer=habit(q)) for q in one.questions()]), one).check_p_value for one in keys
    )
    assert 0.02 / tries < best < 30 / tries
    page = page_of(verify(tiny.oracle(key.questions()), key), tmp_path)
    assert ("about 2^64 tries" in page, "rule out" in page) == (True, False)
