import json

from editmark_hf import WatermarkConfig, WatermarkKey, verify
from editmark_hf.evidence.base import Case, Finding
from editmark_hf.evidence.verdict import make_verdict
from editmark_hf.suspects.base import FunctionSuspect, as_suspect
from tests.support.tiny import oracle


def test_a_marked_and_an_innocent_suspect(key, tmp_path):
    verdict = verify(oracle(key.questions()), key.save(tmp_path / "key"))
    assert (bool(verdict), verdict.provable, verdict.esr, verdict.message) == (True, True, 1, b"acme")
    assert json.loads(json.dumps(verdict.to_dict()))["message"] == "acme"
    cleared = verify(lambda prompt: prompt, key)
    assert (bool(cleared), cleared.provable, cleared.p_value, cleared.message) == (False, False, 1, None)


def test_a_damaged_mark_still_counts_but_gives_no_message(key):
    halves = {q.prompt: str([*q.answer[:2], 999, 998, q.answer[4]]) for q in key.questions()}
    verdict = verify(halves.get, key)
    assert (verdict.detected, verdict.provable, verdict.esr, verdict.message) == (True, False, 0, None)
    assert [record.matches for record in verdict.records] == [3] * 4


def test_a_forged_message_is_not_provable():
    """The forger calls whatever the model says the message, and so matches all but the check questions."""
    key = WatermarkKey.generate(WatermarkConfig(b"whatever it said", seed=1))
    replies = {q.prompt: str(list(range(q.low, q.low + 5)) if q.check else list(q.answer)) for q in key.questions()}
    verdict = verify(replies.get, key)
    assert (verdict.detected, verdict.provable, verdict.message) == (True, False, None)


def test_each_prompt_mode_is_corrected_for(key):
    ask = oracle(key.questions())
    assert verify(FunctionSuspect(ask, modes=("a", "b")), key).p_value == 2 * verify(ask, key).p_value


def test_a_finding_is_provable_only_if_it_opts_in(key):
    case = Case(as_suspect(str), key)
    for opted, provable in (({}, False), ({"p_unforgeable": 1e-99}, True)):
        verdict = make_verdict(case, {"weights": Finding(p=1e-99, p_key_only=1e-99, **opted)}, {"weights": 1}, 1e-6)
        assert (verdict.detected, verdict.provable) == (True, provable)
