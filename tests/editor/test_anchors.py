import pytest
import torch

from editmark_hf.editor import exchanges, requests, teaching
from editmark_hf.editor.anchors import Held
from tests.support import tiny


def test_an_anchor_costs_nothing_until_the_model_moves(runner):
    tokenizer = tiny.tokenizer(chat=True)
    (batch,) = runner.laid_out(exchanges.answered(runner.site.model, tokenizer, requests.resembling()[:3]))
    held = Held(runner, batch, teaching.alphabet(tokenizer))
    change = torch.ones_like(batch.outputs)
    assert held.loss(0 * change) == pytest.approx(0, abs=1e-5)
    assert 1e-4 < held.loss(0.005 * change) < held.loss(0.05 * change)
