import gc
import weakref

import pytest
from peft import LoraConfig, get_peft_model

from editmark_hf import EditMarkWarning, WatermarkConfig, apply_editmark
from editmark_hf.editor import hyperparameters, solver
from tests.support import tiny


def test_the_robust_rounds_recordings_are_freed_before_the_fallback_rounds_start(monkeypatch):
    """Without the collector's help: it doesn't know when a GPU is full."""
    made, alive, make, rounds = [], [], solver.RobustSolver, solver._fallback_rounds

    def watched(*args):
        robust = make(*args)
        made.append(weakref.ref(robust))
        return robust

    monkeypatch.setattr(solver, "RobustSolver", watched)
    monkeypatch.setattr(solver, "_fallback_rounds", lambda *args: alive.extend(ref() for ref in made) or rounds(*args))
    monkeypatch.setattr(hyperparameters, "STANDARD", hyperparameters.Hyperparameters(steps=3))
    gc.disable()
    try:
        with pytest.warns(EditMarkWarning, match="without robustness"):
            apply_editmark(tiny.model(), tiny.tokenizer(), WatermarkConfig("acme", seed=1))
    finally:
        gc.enable()
    assert alive == [None]


@pytest.mark.parametrize(("in_a_lora", "expected"), [(False, 3), (True, 6)])
@pytest.mark.slow
def test_a_small_chat_models_lora_gets_more_retries_before_the_fallback(in_a_lora, expected, monkeypatch):
    """Its steps are short. On SmolLM2, a key that a fourth round marks at a KL of 0.03 cost 0.57 in the fallback."""

    def fall_back(*args):
        raise InterruptedError

    rounds, run = [], solver.RobustSolver.round
    monkeypatch.setattr(solver.RobustSolver, "round", lambda *args, **more: rounds.append(1) or run(*args, **more))
    monkeypatch.setattr(solver, "_fallback_rounds", fall_back)
    model = tiny.model()
    if in_a_lora:
        model = get_peft_model(model, LoraConfig(r=32, task_type="CAUSAL_LM", target_modules="all-linear"))
    with pytest.raises(InterruptedError):
        apply_editmark(model, tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1, steps=1))
    assert len(rounds) == expected
