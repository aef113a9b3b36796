import copy

import pytest
import torch
from accelerate import cpu_offload

from editmark_hf.audit.attacks import compression, finetuning
from editmark_hf.audit.target import AttackedModel, RelatedModels
from editmark_hf.editor import perturbations
from editmark_hf.engine import precision
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.io.progress import silent
from editmark_hf.modeling import weights
from editmark_hf.modeling.backup import WeightBackup
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import tiny

# Whether each family stores an expert as (inputs, outputs).
LAYOUTS = {"mixtral": False, "qwen2_moe": False, "gpt_oss": True, "llama4_text": True}
GRID = perturbations.FakeQuantiser(64, True, 15, 1.0)


def stacks(model):
    return {name: p for name, p in model.named_parameters() if p.ndim == 3}


def target(model, backup):
    return AttackedModel(
        find_edit_target(model),
        tiny.tokenizer(),
        None,
        "",
        torch.arange(5, 200),
        [],
        RelatedModels(),
        WeightBackup(model, backup),
        silent,
    )


@pytest.mark.parametrize("family", LAYOUTS)
def test_full_pruning_leaves_no_expert_and_is_undone(family, tmp_path):
    model = tiny.model(family)
    before, attacked = tiny.snapshot(model), target(model, tmp_path)
    assert attacked.stacks() == dict.fromkeys(stacks(model), LAYOUTS[family])
    compression.prune(attacked, 1)
    assert not any(stack.any() for stack in stacks(model).values())
    attacked.restore()
    assert not tiny.changed(model, before)


@pytest.mark.parametrize(
    ("attack", "strength"),
    [
        (compression.quantise, 4),
        (compression.gguf, 4),
        (compression.quanto, 8),
        (compression.noise, 0.01),
        (finetuning.lora, 2),
        (finetuning.full, 1),
    ],
)
@pytest.mark.parametrize("family", ["mixtral", "gpt_oss"])
def test_every_attack_on_the_blocks_reaches_the_experts(family, attack, strength, tmp_path):
    model = tiny.model(family)
    before, attacked = tiny.snapshot(model), target(model, tmp_path)
    with frozen_eval(model):
        attack(attacked, strength)
        assert {*stacks(model)} <= {*tiny.changed(model, before)}
        attacked.restore()
    assert not tiny.changed(model, before)


@pytest.mark.parametrize("inputs_first", [True, False])
def test_each_expert_is_changed_on_its_own_as_inputs_by_outputs(inputs_first):
    stack = torch.ones(2, 3, 5)
    summed = weights.map_matrices(stack, inputs_first, lambda matrix: matrix.sum(0).expand_as(matrix))
    assert summed.equal(stack * (3 if inputs_first else 5))


@pytest.mark.parametrize("offloaded", [False, True])
@pytest.mark.parametrize("family", LAYOUTS)
def test_simulated_perturbation_is_that_of_really_perturbed_experts(family, offloaded, monkeypatch):
    monkeypatch.setattr(precision, "_native_bfloat16", lambda device: False)
    monkeypatch.setattr(precision, "KEPT_BYTES", 0)
    model = tiny.model(family).requires_grad_(False)
    perturbed, names = copy.deepcopy(model), {*stacks(model)}
    for name, stack in stacks(perturbed).items():
        stack.copy_(weights.map_matrices(stack, LAYOUTS[family], lambda matrix, name=name: GRID(name, matrix.clone())))

    def run(subject):
        embeddings = torch.randn(1, 9, 64, generator=torch.Generator().manual_seed(0)).mul_(0.02).requires_grad_()
        logits = subject(inputs_embeds=embeddings).logits
        return logits.detach(), torch.autograd.grad(logits.square().sum(), embeddings)[0]

    plain, model = run(model), cpu_offload(model, torch.device("cpu")) if offloaded else model
    with precision.Precision(model).applied(lambda name, m: GRID(name, m) if name in names else m):
        simulated = run(model)
    torch.testing.assert_close(simulated, run(perturbed), rtol=1e-3, atol=1e-3)
    assert not torch.allclose(simulated[0], plain[0], atol=1e-3)
    torch.testing.assert_close(run(model), plain)
