import pytest
import torch

from editmark_hf.checkpoints.copying import CheckpointCopy
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.io.progress import silent
from editmark_hf.modeling.projections import find_down_projections
from tests.support import tiny
from tests.support.sealing import stamp


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss", "llama4_text"])
def test_equal_experts_each_go_back_to_their_own_place(family, key, tmp_path):
    model = tiny.model(family)
    names = [projection.parameter for projection in find_down_projections(model)]
    for name in names:
        model.get_parameter(name).data.copy_(torch.linspace(-1, 1, model.get_parameter(name).shape[-1]))
    model.save_pretrained(tmp_path / "base", max_shard_size="400KB")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    loaded = load(Source(tmp_path / "base"))
    copy = CheckpointCopy.plan(
        loaded, names, tmp_path, lambda stored: ["config.json", "model.safetensors.index.json", "tokenizer.json"]
    )
    stamp(loaded.model, key)
    assert not copy.write(tmp_path / "out", silent)
    assert not tiny.changed(load(Source(tmp_path / "out")).model, loaded.model.state_dict())
