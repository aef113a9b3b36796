import copy

import pytest
import torch

from editmark_hf.editor.perturbations import FakeQuantiser
from editmark_hf.engine import precision
from editmark_hf.modeling import weights
from editmark_hf.modeling.projections import as_inputs_first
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
    monkeypatch.setattr(precision, "_CPU_BLOCK_WEIGHTS", block)
    for got, expected in zip(run(), kept, strict=True):
        assert (got - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("block", [1000, 1 << 21])
@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_a_perturbation_gives_the_logits_of_really_perturbed_weights_and_leaves_the_model_alone(
    family, block, monkeypatch
):
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: False)
    monkeypatch.setattr(precision, "_CPU_BLOCK_WEIGHTS", block)
    model, grid = tiny.model(family).requires_grad_(False), FakeQuantiser(32, True, 16, 0.97)
    perturbed, before = copy.deepcopy(model), tiny.snapshot(model)
    for name, module in perturbed.base_model.named_modules():
        if weights.is_projection(module):
            grid(name, as_inputs_first(module, module.weight))

    def run(subject):
        embeddings = model.get_input_embeddings()(torch.arange(5, 45)[None]).requires_grad_()
        logits = subject(inputs_embeds=embeddings).logits
        return logits.detach(), torch.autograd.grad(logits[..., :9].sum(), embeddings)[0].flatten()

    with precision.Precision(model).applied(grid):
        logits, gradient = run(model)
    torch.testing.assert_close(logits, run(perturbed)[0], atol=1e-4, rtol=1e-4)
    assert not torch.allclose(logits, run(model)[0], atol=1e-3)
    assert torch.cosine_similarity(gradient, run(perturbed)[1], 0) > 0.98  # It passes through the unperturbed weights.
    assert not tiny.changed(model, before)


@pytest.mark.parametrize("native", [True, False])
def test_a_model_may_change_a_projections_output_in_place(native, monkeypatch):
    """Llama 4 adds its routed experts to the shared one's output in this way."""
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: native)
    model = tiny.model("llama4_text", torch.float16).requires_grad_(False)
    embeddings = model.get_input_embeddings()(torch.arange(5, 17)[None]).requires_grad_()
    with precision.working_precision(model):
        model(inputs_embeds=embeddings).logits[..., :9].float().sum().backward()
    assert embeddings.grad.any()
