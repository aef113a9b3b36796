"""A small chat model whose edit does too much damage is edited again. `make test-slow` has a real one that needs it."""

import warnings
from dataclasses import replace
from itertools import count

import pytest
import torch

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor.hyperparameters import Hyperparameters
from editmark_hf.marking import editing
from tests.support import shapes, tiny

pytestmark = pytest.mark.filterwarnings("ignore::editmark_hf.EditMarkWarning")


def _marked(limit):
    """The result and the edited matrix, with this limit on the KL. A random model is taken to have learnt."""
    model = tiny.model()
    with pytest.MonkeyPatch.context() as patch, shapes.learning_at_once():
        patch.setattr(editing, "_MOST_KL_PER_QUESTION", limit / 4)
        result = apply_editmark(model, tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1, steps=4))
    return result, model.get_submodule(result.layer).weight


@pytest.fixture(scope="module")
def usual():
    return _marked(limit=100)


@pytest.mark.slow
def test_an_edit_within_the_limit_is_made_once(usual, monkeypatch):
    monkeypatch.delattr(Hyperparameters, "gentle")
    assert torch.equal(_marked(limit=1.1 * usual[0].kl)[1], usual[1])


def test_an_edit_over_the_limit_is_replaced_by_a_gentler_one(usual):
    result, matrix = _marked(limit=0.9 * usual[0].kl)
    assert 0 < result.kl < usual[0].kl
    assert not torch.equal(matrix, usual[1])


@pytest.mark.slow
def test_the_first_edit_stays_if_the_second_does_more_damage(usual, monkeypatch):
    monkeypatch.setattr(Hyperparameters, "gentle", lambda hparams: replace(hparams, rate=3 * hparams.rate))
    result, matrix = _marked(limit=0)
    assert result.kl == usual[0].kl
    assert torch.equal(matrix, usual[1])


@pytest.mark.slow
def test_the_first_edit_stays_if_the_second_loses_an_answer(usual, monkeypatch):
    edit = editing.MarkingJob.edit

    def failing_gently(self, *arguments, gently=False):
        verdict, rounds = edit(self, *arguments, gently=gently)
        return replace(verdict, esr=0.75) if gently else verdict, rounds

    monkeypatch.setattr(editing.MarkingJob, "edit", failing_gently)
    result, matrix = _marked(limit=0)
    assert result.verdict.esr == 1
    assert torch.equal(matrix, usual[1])


def _marked_after_a_fallback(monkeypatch, failing_checks):
    """The result and the warnings, if the checks with these numbers find a wrong answer. Number 3 is the fallback's."""
    check, checks = editing.MarkingJob._check, count()

    def failing_at_first(self, *arguments):
        return replace(check(self, *arguments), esr=0.75 if next(checks) in failing_checks else 1)

    monkeypatch.setattr(editing.MarkingJob, "_check", failing_at_first)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, _ = _marked(limit=0)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.slow
def test_the_fallbacks_edit_is_replaced_by_a_gentle_one_that_needs_many_retries(monkeypatch):
    kept, warned = _marked_after_a_fallback(monkeypatch, {0, 1, 2, *range(4, 10)})
    assert "without robustness" in warned
    assert kept.rounds == 4
    monkeypatch.undo()
    replaced, warned = _marked_after_a_fallback(monkeypatch, {0, 1, 2, *range(4, 8)})
    assert "without robustness" not in warned
    assert replaced.rounds == 5
    assert replaced.kl < kept.kl
