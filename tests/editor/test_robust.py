import pytest

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import solver
from editmark_hf.editor.contexts import chat_contexts
from editmark_hf.editor.robust import RobustSolver
from tests.support import tiny


class EnoughError(Exception):
    pass


def test_a_chat_models_mending_round_meets_every_context(monkeypatch):
    """Dwelling steps must not take a context's turn: the anchors would undo the mark there."""
    seen, change = set(), RobustSolver._change
    monkeypatch.setattr(RobustSolver, "_change", lambda self, b, *rest: seen.add(id(b)) or change(self, b, *rest))

    def mend(runner, statistics, course, recipe, progress):
        mender = RobustSolver(runner, statistics, course, recipe)
        mender.round(recipe.mending(1), dwell_on=course.essential)
        assert len(mender._recorded) == len(chat_contexts())
        assert {id(batch) for view in mender._recorded for batch in view} < seen
        raise EnoughError

    monkeypatch.setattr(solver, "rounds", mend)
    with pytest.raises(EnoughError):
        apply_editmark(tiny.model(), tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1))
