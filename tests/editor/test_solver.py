import gc
import weakref

import pytest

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
