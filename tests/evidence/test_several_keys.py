import copy
import json
import random

import pytest

from editmark_hf import (
    EditMarkError,
    WatermarkConfig,
    WatermarkKey,
    verify,
    verify_endpoint,
    verify_from_hub,
    verify_model,
    verify_text,
)
from editmark_hf.scheme import store
from editmark_hf.suspects.pasted import question_sheet
from tests.support import repos, sealing, tiny
from tests.support.loopback import openai, serve

OTHERS = repos.keys(3)


def knows(key, keys):
    """Gives one key's answers, and guesses at the others' questions."""
    guesses = {q.prompt: str([*range(q.low, q.low + 5)]) for other in keys for q in other.questions()}
    answers = guesses | {question.prompt: str([*question.answer]) for question in (key.questions() if key else ())}
    return lambda prompt: answers.get(prompt, "Hello!")


def test_the_verdict_names_its_key_and_is_corrected_for_all(key, home, tmp_path):
    store.save_label(key, "chat")
    ask = knows(key, OTHERS)
    alone = verify(ask, key)
    verdict = verify(ask, iter([*OTHERS, "chat", key]))
    assert (verdict.fingerprint, verdict.label, verdict.keys_tried, verdict.message) == (
        key.fingerprint,
        "chat",
        4,
        b"acme",
    )
    assert verdict.p_value / alone.p_value == verdict.check_p_value / alone.check_p_value == 4
    assert (alone.to_dict()["fingerprint"], alone.keys_tried) == (key.fingerprint, 1)
    page = verdict.save_report(tmp_path / "page.html").read_text()
    assert ("4 keys were given" in page, "chat" in page.partition("<body")[2]) == (True, False)
    assert not [q for other in OTHERS for q in other.questions() if q.prompt[-30:] in page + str(verdict.to_dict())]
    assert not verify(knows(None, OTHERS), OTHERS)
    with pytest.raises(EditMarkError, match="empty"):
        verify(ask, [])


def test_the_correction_is_calibrated():
    """Whoever replies at random is accused no more often under eight keys than alpha allows."""
    keys = [WatermarkKey.generate(WatermarkConfig("a", seed=seed)) for seed in range(8)]
    ranges = {q.prompt: range(q.low, q.high + 1) for key in keys for q in key.questions()}
    rng = random.Random(0)
    found = [verify(lambda prompt: str(rng.sample(ranges[prompt], 5)), keys, alpha=0.05) for _ in range(150)]
    assert sum(map(bool, found)) <= 14


def test_a_server_sees_no_further_keys_questions(key):
    with serve(openai(knows(key, OTHERS))) as server:
        assert verify_endpoint(server.url, [OTHERS[0], key, OTHERS[1]]).fingerprint == key.fingerprint
    seen = b"".join(request.body for request in server.requests)
    assert [json.dumps(one.questions()[0].prompt).encode() in seen for one in OTHERS] == [True, False, False]


def test_a_key_whose_questions_got_no_reply_keeps_the_suspect_from_being_cleared(key):
    blocked = json.dumps(key.questions()[0].prompt).encode()
    respond = openai(knows(None, [*OTHERS, key]))
    with (
        serve(lambda request: (403, {}) if blocked in request.body else respond(request)) as server,
        pytest.raises(EditMarkError, match="No verdict"),
    ):
        verify_endpoint(server.url, [*OTHERS, key])


def test_weights_are_read_once(sealed, hub):
    hub.host("thief/copy", sealed.folder)
    alone = verify_from_hub("thief/copy", sealed.key, evidence=["weights"])
    asked = hub.requests_for("thief/copy")
    verdict = verify_from_hub("thief/copy", [*OTHERS, sealed.key], evidence=["weights"])
    assert (verdict.provable, verdict.fingerprint) == (True, sealed.key.fingerprint)
    assert hub.requests_for("thief/copy") == 2 * asked > 0
    assert verdict.evidence["weights"].details["z"] == pytest.approx(alone.evidence["weights"].details["z"], rel=1e-5)


def test_a_model_with_two_seals(sealed):
    model = sealing.stamp(copy.deepcopy(sealed.model), OTHERS[1])
    verdict = verify_model(model, sealed.tokenizer, [*OTHERS, sealed.key], evidence=["weights"])
    assert {verdict.fingerprint, *verdict.other_keys} == {sealed.key.fingerprint, OTHERS[1].fingerprint}


@pytest.mark.slow
def test_text_is_read_once_and_scored_under_each_key():
    base = tiny.model()
    rng = random.Random(0)
    text = [" ".join(str(rng.randrange(1000)) for _ in range(200)) for _ in range(40)]
    original = (base, tiny.tokenizer())
    options = {"original": original, "alpha": 0.05, "progress": None}
    alone = [verify_text(text, key, **options) for key in OTHERS[:2]]
    best = max(alone, key=lambda verdict: verdict.evidence["prose"].details["z"])
    together = verify_text(text, OTHERS[:2], **options)
    z = together.evidence["prose"].details["z"]
    assert (together.fingerprint, z) == (best.fingerprint, pytest.approx(best.evidence["prose"].details["z"], abs=1e-3))
    with pytest.raises(EditMarkError, match=f"seal of key {OTHERS[1].fingerprint}"):
        verify_text(text, OTHERS, original=(sealing.stamp(copy.deepcopy(base), OTHERS[1]), original[1]))


def test_the_command_and_pasted_replies(key, run, tmp_path, monkeypatch):
    for one in (*OTHERS, key):
        store.store_key(one)
    store.save_label(key, "chat")
    sheet = question_sheet(key.questions())
    for number, question in enumerate(key.questions(), 1):
        sheet = sheet.replace(f"=== Reply {number} ===\n", f"=== Reply {number} ===\n{[*question.answer]}")
    (replies := tmp_path / "replies.txt").write_text(sheet)
    code, out, _ = run("verify", "--replies", replies, "--all-keys")
    assert (code, f"Key: {key.fingerprint} (chat), the best of 4" in out) == (0, True)
    code, out, _ = run("verify", "--replies", replies, "-k", "CHAT", "-k", OTHERS[0].fingerprint, "--json")
    assert (code, json.loads(out)["keys_tried"]) == (0, 2)
    assert run("verify", "--replies", replies, "-k", OTHERS[0].fingerprint, "-k", OTHERS[1].fingerprint)[0] == 2
    monkeypatch.setenv("EDITMARK_KEY", str(key.save(tmp_path / "my own key")))
    assert run("verify", "--replies", replies)[0] == 0
    store.key_path(OTHERS[0]).write_text("damaged")
    assert "corrupt" in run("verify", "--replies", replies, "--all-keys")[2]
