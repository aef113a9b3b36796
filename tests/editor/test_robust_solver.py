import math
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from editmark_hf import WatermarkConfig, apply_editmark
from editmark_hf.editor import solver
from editmark_hf.editor.formatting import chat_contexts
from editmark_hf.editor.solver import RobustSolver
from editmark_hf.engine import precision
from tests.support import tiny


class EnoughError(Exception):
    pass


@pytest.mark.slow
def test_a_chat_models_retry_meets_every_context(monkeypatch):
    """Steps on the plain questions must not take a context's turn: the KL term would undo the mark there."""
    seen, change = set(), RobustSolver._change
    monkeypatch.setattr(RobustSolver, "_change", lambda self, b, *rest: seen.add(id(b)) or change(self, b, *rest))

    def mend(runner, statistics, problem, hparams, progress):
        mender = RobustSolver(runner, statistics, problem, hparams)
        mender.round(hparams.for_retry(1), plain_examples=problem.required)
        assert len(mender._recorded) == len(chat_contexts())
        assert {id(batch) for view in mender._recorded for batch in view} < seen
        raise EnoughError

    monkeypatch.setattr(solver, "solve_in_rounds", mend)
    with pytest.raises(EnoughError):
        apply_editmark(tiny.model(), tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1))


@pytest.mark.slow
@pytest.mark.parametrize("room", [0, 1 << 30])
def test_no_step_reads_a_value_back_from_the_device(room, monkeypatch):
    """Each of these operations would make a GPU finish its queue first."""
    monkeypatch.setattr(precision, "KEPT_BYTES", room)
    waiting, found = {"_local_scalar_dense", "nonzero", "_unique2", "masked_select", "equal", "is_nonzero"}, set()

    class Listening(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            masked = name.startswith("index") and any(
                getattr(i, "dtype", 0) == torch.bool for i in tree_leaves(args[1:2])
            )
            found.add("a mask" if masked else name)
            return func(*args, **kwargs or {})

    def steps(runner, statistics, problem, hparams, progress):
        robust, lap = RobustSolver(runner, statistics, problem, hparams), replace(hparams, steps=12, loss_goal=math.inf)
        robust.round(lap)
        leaves = [values.detach().requires_grad_() for values in robust._optimiser._coefficients]
        with Listening():
            for step in range(lap.steps):
                robust._backward(lap, [], step, leaves)
        raise EnoughError

    monkeypatch.setattr(solver, "solve_in_rounds", steps)
    with pytest.raises(EnoughError):
        apply_editmark(tiny.model(), tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1))
    assert ("mm" in found, found & {*waiting, "a mask"}) == (True, set())
