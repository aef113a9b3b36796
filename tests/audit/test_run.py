import json

import pytest

from editmark_hf import EditMarkError, run_audit
from editmark_hf.audit import run
from editmark_hf.audit.catalogue import ATTACKS
from tests.support import tiny
from tests.support.tiny import state

CHEAP = {name: attack.full[:1] for name, attack in ATTACKS.items()}


def test_every_attack_bites_and_leaves_the_model_as_it_was(marked, tmp_path, home, monkeypatch):
    model = marked.model
    weights, before, bitten = tiny.snapshot(model), state(model, marked.tokenizer), []
    verify = run.measure
    monkeypatch.setattr(run, "measure", lambda *args: bitten.append(tiny.changed(model, weights)) or verify(*args))
    report = run_audit(model, marked.tokenizer, marked.key, attacks=CHEAP | {"merge": [1]}, original=marked.base)
    assert not tiny.changed(model, weights)
    assert state(model, marked.tokenizer) == before
    assert [bool(names) for names in bitten] == [False] + [True] * 15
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
