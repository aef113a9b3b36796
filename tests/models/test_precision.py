import pytest
import torch

from editmark_hf.editor.wear import symmetric_int4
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


@pytest.mark.parametrize("family", ["llama", "gpt2", "qwen3_moe"])
def test_without_room_shaking_wears_nothing_again_and_moves_the_logits_as_far(family, monkeypatch):
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: False)
    monkeypatch.setattr(precision, "KEPT_BYTES", 0)
    model, ids, worn = tiny.model(family).requires_grad_(False), torch.arange(5, 105)[None], []

    def wear(name, matrix):
        worn.append(name)
        return symmetric_int4(name, matrix)

    fast, plain = precision.Precision(model, recurring=[wear]), model(ids).logits

    def moved(shake):
        worn.clear()
        with fast.applied(wear, shake):
            return float((model(ids).logits - plain).norm()), len(worn)

    (truly, wearings), _, (shaken, again) = moved(False), moved(True), moved(True)
    assert (wearings > 0, again) == (True, 0)
    assert 0.6 * truly < shaken < 1.4 * truly
