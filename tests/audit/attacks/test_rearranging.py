import pytest
import torch

from editmark_hf.audit.attacks import merging, rearranging
from editmark_hf.audit.target import AttackedModel, related_models
from editmark_hf.io.progress import silent
from editmark_hf.modeling.backup import WeightBackup
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.modeling.generation import generate
from tests.support import tiny

IDS = torch.arange(5, 25)[None]


def _target(model, key, folder, base=None):
    target = find_edit_target(model)
    return AttackedModel(
        target,
        None,
        key,
        "",
        IDS[0],
        [],
        related_models(target, key, None, None, base),
        WeightBackup(model, folder),
        silent,
    )


@pytest.mark.parametrize("family", ["llama", "phi3", "gpt2", "opt", "qwen2_moe", "gemma2"])
@torch.no_grad()
def test_shuffling_changes_no_output_and_dropping_leaves_a_model_that_runs(family, key, tmp_path):
    model = tiny.model(family, num_hidden_layers=4)
    attacked, weights, before = _target(model, key, tmp_path), tiny.snapshot(model), model(IDS).logits
    rearranging.shuffle(attacked, 2)
    assert len(tiny.changed(model, weights)) >= 8
    assert torch.allclose(model(IDS).logits, before, atol=1e-5)
    rearranging.drop(attacked, 2)
    assert len(attacked.target.blocks) == model.config.num_hidden_layers == 2
    assert generate(model, IDS.tolist(), 2)[0][0] == model(IDS).logits[0, -1].argmax()
    attacked.restore()
    assert model(IDS).logits.equal(before)


def test_only_a_low_rank_difference_is_kept(key, tmp_path):
    model, base = tiny.model(), tiny.model(seed=1)
    merging.low_rank(_target(model, key, tmp_path, base), 3)
    differences = [ours - theirs for ours, theirs in zip(model.parameters(), base.parameters(), strict=True)]
    assert {int(torch.linalg.matrix_rank(one, atol=1e-4)) for one in differences if one.ndim == 2} == {3}
