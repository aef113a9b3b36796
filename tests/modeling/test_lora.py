import copy

import pytest
import torch

from editmark_hf.modeling import lora
from editmark_hf.modeling.backup import WeightBackup
from tests.support import adapters, tiny, towers

DOWN = [f"model.layers.{block}.mlp.down_proj" for block in range(3)]
SETTINGS = [
    {},
    {"target_modules": ["q_proj", "v_proj"], "r": 6, "lora_alpha": 5, "lora_bias": True},
    {"use_rslora": True, "target_modules": ["embed_tokens", "down_proj"]},
    {"rank_pattern": {"q_proj": 2}, "alpha_pattern": {"v_proj": 3}},
    {"target_modules": ["q_proj", "down_proj"], "layers_to_transform": [1]},
    {"target_modules": r".*\.0\..*_proj", "exclude_modules": ["down_proj"]},
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", SETTINGS)
def test_more_layers_and_rank_change_no_logit_and_are_saved(settings, tmp_path):
    base = towers.save(tiny.model(), tmp_path / "base")
    model = adapters.tuned(base, **settings)
    before = adapters.logits(model)
    with lora.extended(model.get_base_model(), DOWN, 16):
        pass
    model.save_pretrained(tmp_path / "out")
    again = adapters.reload(base, tmp_path / "out")
    for one in (model, again):
        torch.testing.assert_close(adapters.logits(one), before)
        layers = lora.lora_layers(one.get_base_model())
        assert {*DOWN} <= {*layers} == {*lora.lora_layers(model.get_base_model())}
        assert len({(layer.r["default"], layer.scaling["default"]) for layer in layers.values()}) == 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", SETTINGS)
def test_a_failure_undoes_it_all(settings):
    model = adapters.tuned(tiny.model(), **settings)
    before = tiny.state(model, tiny.tokenizer()), copy.deepcopy(model.peft_config), repr(model)
    with pytest.raises(KeyboardInterrupt), lora.extended(model.get_base_model(), DOWN, 32):
        raise KeyboardInterrupt
    assert (tiny.state(model, tiny.tokenizer()), model.peft_config, repr(model)) == before


def test_a_change_along_the_rows_of_a_is_added_whole():
    model = adapters.tuned(tiny.model()).get_base_model()
    a, b = lora.read_factors(model, DOWN[0])
    more = torch.randn_like(b)
    lora.add_within_rank(WeightBackup(model), DOWN[0], more @ a)
    torch.testing.assert_close(lora.read_factors(model, DOWN[0]), (a, b + more), atol=1e-4, rtol=0)
