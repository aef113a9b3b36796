import pytest
import torch

from editmark_hf.models import precision
from tests.support import tiny


@pytest.mark.parametrize("block", [1000, 1 << 21])
def test_weights_too_large_to_keep_give_the_same_logits_and_gradients(block, monkeypatch):
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: False)
    model = tiny.model().eval().bfloat16().requires_grad_(False)

    def run():
        embeddings = model.get_input_embeddings()(torch.arange(5, 17)[None]).requires_grad_()
        with precision.working_precision(model):
            logits = model(inputs_embeds=embeddings).logits.float()
            logits.square().sum().backward()
        return logits.detach(), embeddings.grad.float()

    kept = run()
    monkeypatch.setattr(precision, "KEPT_BYTES", 0)
    monkeypatch.setattr(precision, "_BLOCK_WEIGHTS", block)
    for got, expected in zip(run(), kept, strict=True):
        assert (got - expected).norm() < 0.01 * expected.norm()
