import copy

import pytest
import torch

from editmark_hf.checkpoints.formats.reader import FileTensorReader, ModelTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles
from editmark_hf.marking.weight_samples import closest_release, take_sample
from editmark_hf.scheme.store import MarkNote
from tests.support import packing, tiny


@pytest.mark.parametrize("kind", ["GPTQ", "MLX"])
@torch.no_grad()
def test_a_packed_copys_release_is_told_whichever_way_round_it_is_stored(kind, tmp_path):
    pytest.importorskip("mlx")
    first = tiny.model()
    second = copy.deepcopy(first)
    for values in second.parameters():
        values.add_(0.3 * values.std() * torch.randn_like(values))
    notes = [
        MarkNote("", "", "", 0.0, "", release=name, sample=take_sample(ModelTensorReader(model)))
        for name, model in (("v1", first), ("v2", second))
    ]
    reader = FileTensorReader(ModelFiles(packing.save_packed(second, kind, tmp_path)), ["model.safetensors"])
    assert closest_release([reader], notes).name == "v2"
