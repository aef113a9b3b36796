import pytest
import torch

from editmark_hf.audit.attacks import finetuning
from editmark_hf.audit.target import AttackedModel, RelatedModels
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.io.progress import silent
from editmark_hf.modeling.backup import backup_weights
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import tiny

NAME = "model.layers.1.mlp.up_proj.weight"


def fine_tuned(dtype):
    """Return a matrix before and after. Most weights are so large that one step is under half of bfloat16's."""
    model = tiny.model(initializer_range=0.05).bfloat16().to(dtype)
    before = model.get_parameter(NAME).detach().float().clone()
    with frozen_eval(model), backup_weights(model) as backup:
        attacked = AttackedModel(
            find_edit_target(model),
            tiny.tokenizer(),
            None,
            "",
            torch.arange(5, 70),
            [],
            RelatedModels(),
            backup,
            silent,
        )
        finetuning.full(attacked, 30)
    return before, model.get_parameter(NAME).detach()


@pytest.mark.slow
def test_a_bfloat16_model_is_fine_tuned_as_far_as_a_float32_one():
    (before, half), (_, full) = fine_tuned(torch.bfloat16), fine_tuned(torch.float32)
    larger = before.abs() > 1 / 32
    moved, expected = (half.float() - before)[larger], (full - before)[larger]
    assert (moved != 0).float().mean() > 0.7
    assert 0.9 < moved @ expected / (expected @ expected) < 1.1
