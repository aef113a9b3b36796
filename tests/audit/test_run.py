import json

import pytest

from editmark_hf import EditMarkError, run_audit
from editmark_hf.audit import run
from editmark_hf.audit.attacks.catalogue import ATTACKS
from tests.support import tiny
from tests.support.tiny import state

CHEAP = {name: attack.full[:1] for name, attack in ATTACKS.items()}


@pytest.mark.slow
def test_every_attack_bites_and_leaves_the_model_as_it_was(marked, tmp_path, home, monkeypatch):
    model = marked.model
    weights, before, bitten = tiny.snapshot(model), state(model, marked.tokenizer), []
    verify, others = run._examine, {"original": marked.base, "sibling": tiny.model(seed=1)}

    def examined(*args):
        bitten.append(model.state_dict().keys() != weights.keys() or tiny.changed(model, weights))
        return verify(*args)

    monkeypatch.setattr(run, "_examine", examined)
    report = run_audit(model, marked.tokenizer, marked.key, attacks=CHEAP | {"merge": [1], "distil": [256]}, **others)
    assert not tiny.changed(model, weights)
    assert state(model, marked.tokenizer) == before
    assert [bool(names) for names in bitten] == [False] + [True] * 24
    rows = {row.attack: row for row in report.rows}
    assert (rows["quantise"].esr, rows["merge"].detected) == (1, False)
    assert not any(row.skipped for row in report.rows)
    shared = json.dumps(report.to_dict()) + report.save_report(tmp_path / "audit.html").read_text()
    assert "<svg" in shared
    assert marked.result.layer not in shared


def test_an_interrupted_audit_restores_and_resumes(marked, monkeypatch):
    weights, measured, perplexity = tiny.snapshot(marked.model), [], run._perplexity

    def interrupt_third(*args):
        measured.append(1)
        if len(measured) == 3:
            raise KeyboardInterrupt
        return perplexity(*args)

    monkeypatch.setattr(run, "_perplexity", interrupt_third)
    attacks = {"prune": [0.11, 0.12], "merge": [0.1]}
    with pytest.raises(KeyboardInterrupt):
        run_audit(marked.model, marked.tokenizer, marked.key, attacks=attacks)
    assert not tiny.changed(marked.model, weights)
    report = run_audit(marked.model, marked.tokenizer, marked.key, attacks=attacks)
    assert len(measured) == 3 + 3  # The baseline again, and the two that were left.
    assert all(row.detected for row in report.rows)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"attacks": ["melt"]}, "no attack named"),
        ({"attacks": {"prune": [2]}}, "0 to 1"),
        ({"attacks": {"gguf": [6]}}, "Use 8 or 5 or 4"),
        ({"text": ["Hi"]}, "Give more"),
    ],
)
def test_bad_input(marked, options, cause):
    with pytest.raises(EditMarkError, match=cause):
        run_audit(marked.model, marked.tokenizer, marked.key, **options)


@pytest.mark.slow
def test_each_kind_is_shown_and_the_seal_can_be_taken_off_without_the_original(sealed, tmp_path):
    attacks = {"merge": [1], "replace": [1], "drop": [2], "shuffle": [2], "sibling": [0.5]}
    report = run_audit(sealed.model, sealed.tokenizer, sealed.key, attacks=attacks)
    merged, replaced, dropped, shuffled, sibling = report.rows
    assert report.baseline.found_by == ("replies", "likelihoods", "weights")
    assert [row.found_by for row in (merged, replaced, dropped)] == [(), ("weights",), ("weights",)]
    assert (shuffled.found_by, shuffled.perplexity) == (
        ("replies", "likelihoods", "weights"),
        pytest.approx(report.baseline.perplexity),
    )
    assert "give `sibling`" in sibling.skipped
    assert "detected by seal" in report.save_report(tmp_path / "audit.html").read_text()
    given = run_audit(sealed.model, sealed.tokenizer, sealed.key, attacks={"shuffle": [2]}, original=sealed.base)
    assert "weights" in given.rows[0].found_by
    assert report.damage.reply_kl == pytest.approx(given.damage.reply_kl, rel=1e-3)


@pytest.mark.slow
def test_the_seal_outlasts_every_swap(sealed, home):
    swaps = [name for name in ATTACKS if name.startswith("swap")]
    report = run_audit(sealed.model, sealed.tokenizer, sealed.key, attacks=swaps, base=sealed.base)
    assert [(row.found_by, row.needs_original) for row in report.rows] == [(("weights",), False)] * 4


def test_a_distillation_is_judged_by_its_prose_and_leaves_the_model_as_it_was(sealed, tmp_path):
    before = tiny.snapshot(sealed.model)
    report = run_audit(sealed.model, sealed.tokenizer, sealed.key, attacks={"distil": [512]}, original=sealed.base)
    (row,) = report.rows
    assert ([*row.evidence], row.perplexity, row.detected) == (["prose"], None, False)  # It has read far too little.
    assert not tiny.changed(sealed.model, before)
    assert "Distilled into a relative" in report.save_report(tmp_path / "audit.html").read_text()
