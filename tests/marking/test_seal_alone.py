"""`questions=False`: the seal alone, on a new model or as an upgrade, and all that an owner then does with it."""

import copy
import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from transformers import AutoModelForCausalLM

from editmark_hf import (
    EditMarkError,
    EditMarkWarning,
    WatermarkConfig,
    apply_editmark,
    apply_patch,
    issue_copies,
    open_suspect,
    run_audit,
    trace,
    verify,
    verify_model,
)
from editmark_hf.editor import solver
from editmark_hf.marking import callback, history, sealing
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.scheme import store
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal.detect import seal_versions
from tests.support import adapters, tiny
from tests.support.sealing import stamp

ALONE = WatermarkConfig("Zq7x", seal=True, questions=False)


@pytest.fixture
def alone(home, monkeypatch):
    model = tiny.model(hidden_size=128)
    base = copy.deepcopy(model)
    with monkeypatch.context() as patch:
        patch.delattr(solver, "solve_in_rounds")
        result = apply_editmark(model, tiny.tokenizer(), replace(ALONE, seed=7))
    return SimpleNamespace(model=model, base=base, tokenizer=tiny.tokenizer(), result=result, key=result.key)


def test_it_takes_no_optimisation_and_is_provable(alone):
    result = alone.result
    assert (result.written, result.rounds, result.sealed, result.verdict.provable) == (("seal",), 0, True, True)
    assert (0 < result.kl < 0.01, "edit" in result.timings) == (True, False)
    verdict = verify_model(alone.model, alone.tokenizer, alone.key)
    assert (verdict.provable, verdict.esr, [kind for kind, one in verdict.evidence.items() if one]) == (
        True,
        0,
        ["weights"],
    )


def test_it_is_not_written_twice(alone):
    before = tiny.snapshot(alone.model)
    with pytest.raises(EditMarkError, match="already carries"):
        apply_editmark(alone.model, alone.tokenizer, ALONE, key=alone.key)
    for note in store.load_notes(alone.key):  # As on another machine.
        store.note_path(note).unlink()
    assert apply_editmark(alone.model, alone.tokenizer, ALONE, key=alone.key, exist_ok=True).written == ()
    assert not tiny.changed(alone.model, before)


def test_missing_answers_clear_no_server(alone, key):
    with pytest.raises(EditMarkError, match="seal alone"):
        verify(lambda prompt: "1, 2, 3, 4, 5", alone.key)
    with pytest.warns(EditMarkWarning, match="seal alone"):
        assert not verify(lambda prompt: "1, 2, 3, 4, 5", [alone.key, key])
    assert not verify_model(alone.base, alone.tokenizer, alone.key)


@pytest.mark.slow
def test_buyers_copies_and_the_audit_work_on_it(alone, tmp_path):
    report = run_audit(alone.model, alone.tokenizer, alone.key, attacks={"merge": [1], "swap-mlp": [1]})
    assert [row.found_by for row in report.rows] == [(), ("weights",)]
    patches = issue_copies(alone.model, alone.tokenizer, alone.key, ["Ada"], tmp_path, questions=False)
    apply_patch(alone.model, patches["Ada"])
    assert trace(open_suspect(alone.model, alone.tokenizer), alone.key, ["Ada", "Ben"]).buyers == ["Ada"]


@pytest.mark.slow
def test_answers_can_be_added_later_the_owners_or_a_buyers(alone, tmp_path):
    patches = issue_copies(alone.model, alone.tokenizer, alone.key, ["Ada"], tmp_path)
    apply_patch(bought := copy.deepcopy(alone.model), patches["Ada"])
    assert trace(open_suspect(bought, alone.tokenizer), alone.key, ["Ada", "Ben"], evidence="replies").buyers == ["Ada"]
    result = apply_editmark(alone.model, alone.tokenizer, WatermarkConfig("Zq7x", seal=True), key=alone.key)
    assert (result.written, result.verdict.esr, result.sealed) == (("answers",), 1, True)


@pytest.mark.parametrize("first_version", [False, True])
def test_it_upgrades_a_marked_model(marked, first_version, home):
    model = copy.deepcopy(marked.model)
    if first_version:
        stamp(model, marked.key, 0.06, version=1)
    contents = history.Contents(answers=True, seal_version=int(first_version))
    history.record_release(find_edit_target(model, marked.result.layer), marked.key, None, contents, 0.0, None)
    exact = verify_model(model, marked.tokenizer, marked.key).esr
    with pytest.warns(EditMarkWarning, match="To keep the answers"):  # A random model's KL allows a very loud seal.
        result = apply_editmark(model, marked.tokenizer, ALONE, key=marked.key)
    assert (result.written, result.verdict.esr, result.release, result.layer) == (
        ("seal",),
        exact,
        "v2",
        marked.result.layer,
    )
    assert seal_versions(model, patterns_of(marked.key)) == ({1, 2} if first_version else {2})
    note = history.own_mark(model, marked.key)
    assert (note.answers, note.seal_version) == (True, 2)


def test_an_upgrade_that_would_spoil_the_answers_is_undone(marked, home, monkeypatch):
    monkeypatch.setattr(sealing, "_MAX_HALVINGS", 0)
    model = copy.deepcopy(marked.model)
    with pytest.raises(EditMarkError, match="with the questions too"):
        apply_editmark(model, marked.tokenizer, ALONE, key=marked.key)
    assert not tiny.changed(model, marked.model.state_dict())


def test_exist_ok_leaves_a_release_with_the_first_version_as_it_is(marked, home):
    model = stamp(copy.deepcopy(marked.model), marked.key, 0.03, version=1)
    history.record_release(find_edit_target(model), marked.key, None, history.Contents(True, 1), 0.0, None)
    config = WatermarkConfig("Zq7x", seal=True)
    assert apply_editmark(model, marked.tokenizer, config, key=marked.key, exist_ok=True).written == ()
    assert apply_editmark(model, marked.tokenizer, config, key=marked.key).written[-1] == "seal"


def test_a_lora_keeps_its_rank_and_its_base(tmp_path, home):
    model = adapters.tuned(adapters.save_base(tmp_path / "base"))
    before = adapters.base_weights(model)
    rank = model.peft_config["default"].r
    result = apply_editmark(model, tiny.tokenizer(), replace(ALONE, seed=7))
    assert (result.rank, result.verdict.provable) == (rank, True)
    assert {"down_proj", "q_proj"} <= {*result.verdict.seal_in}
    after = adapters.base_weights(model)
    assert all(after[name].equal(before[name]) for name in before)


def test_the_commands(run, tmp_path, hub):
    tiny.model().save_pretrained(tmp_path / "base")
    tiny.tokenizer(chat=True).save_pretrained(tmp_path / "base")
    code, out, _ = run("embed", tmp_path / "base", tmp_path / "out", "-m", "acme", "--seal", "--no-questions")
    assert (code, "Sealed in" in out, "the seal alone" in out, "answer is exact" in out) == (0, True, True, False)
    code, out, _ = run("verify", tmp_path / "out")
    assert (code, "The seal shows in: q_proj" in out) == (0, True)
    assert "seal alone" in run("keys", "show", store.stored_keys()[0].fingerprint)[1]
    code, out, _ = run("push", tmp_path / "out", "acme/model", "--dry-run", "--json")
    assert (code, "the secret pattern in the saved weights" in json.loads(out)["card"]) == (0, True)
    code, _, err = run("embed", tmp_path / "base", tmp_path / "none", "-m", "acme", "--no-questions")
    assert (code, "nothing to write" in err) == (2, True)


@pytest.mark.parametrize("settings", [{"questions": 0}, {"strength": "hardened"}, {"steps": 5}, {"seal": False}])
def test_settings_that_do_not_go_with_it(settings):
    with pytest.raises(EditMarkError, match="questions"):
        replace(ALONE, **settings)


def test_the_callbacks_remedy_has_its_flag():
    assert callback._embed_flags(ALONE) == ["--seal", "--no-questions"]


@pytest.mark.parametrize("offloaded", [["model.layers.1"], ["model.embed_tokens", "lm_head"]])
def test_an_offloaded_model_with_a_tied_head_runs_as_it_is_saved(offloaded, tmp_path, home):
    tiny.model(tie_word_embeddings=True).save_pretrained(tmp_path / "base")
    model = tiny.offloaded(tmp_path / "base", offloaded, tmp_path / "off")
    plain = AutoModelForCausalLM.from_pretrained(tmp_path / "base")
    for one in (model, plain):
        apply_editmark(one, tiny.tokenizer(), replace(ALONE, seed=7))
    model.save_pretrained(tmp_path / "out")
    ids = torch.arange(10, 30)[None]
    for one in (model, AutoModelForCausalLM.from_pretrained(tmp_path / "out")):
        torch.testing.assert_close(one(ids).logits, plain(ids).logits, atol=2e-3, rtol=0)
