import pytest

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import recipes, solver, wear
from editmark_hf.editor.contexts import chat_contexts
from editmark_hf.editor.robust import RobustSolver
from editmark_hf.models import prompts
from tests.support import tiny


def test_a_chat_model_rehearses_each_way_of_being_asked_as_it_is_and_rounded():
    met = list(zip(chat_contexts(), (kind for kind, _ in recipes.STANDARD.for_chat().wears), strict=True))
    plain = {kind for context, kind in met if context.chat and not context.system}
    assert plain >= {None, wear.symmetric_int4, wear.affine_int4}
    assert None in {kind for context, kind in met if context == prompts.RAW}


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
