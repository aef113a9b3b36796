import os

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.integrations import accelerate

from editmark_hf.checkpoints import placing
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.models import memory
from editmark_hf.models.site import find_site
from tests.support import tiny, towers

GB = 10**9


def pretend(monkeypatch, kind, available):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device(kind))
    monkeypatch.setattr(placing, "get_max_memory", lambda: available)


def test_32b_on_two_40_gb_cards_leaves_room_to_mark(monkeypatch):
    shape = {"hidden_size": 5120, "intermediate_size": 27_648, "num_attention_heads": 40, "num_key_value_heads": 8}
    with torch.device("meta"):
        config = AutoConfig.for_model("qwen2", **shape, num_hidden_layers=64, vocab_size=152_064)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    needs, available = memory.needs(find_site(model)), {0: 42 * GB, 1: 42 * GB, "cpu": 64 * GB}
    assert needs.metric + needs.statistics == 12 * 27_648**2
    assert 5 * GB < needs.working < 12 * GB
    monkeypatch.setattr(accelerate, "get_max_memory", lambda given: given)
    places = accelerate._get_device_map(model, "auto", placing.budget(available, needs), None)
    sizes = accelerate.compute_module_sizes(model)[0]
    used = {device: sum(sizes[name] for name, place in places.items() if place == device) for device in available}
    assert all(available[card] - used[card] >= needs.working for card in (0, 1))
    assert "disk" not in places.values()
    assert used["cpu"] < 10 * GB


def test_loading_foresees_on_the_meta_device_and_offloads_what_has_no_room(monkeypatch, tmp_path):
    source, seen = Source(towers.save(tiny.model(), tmp_path)), []
    real = placing.budget
    with monkeypatch.context() as patched:
        pretend(patched, "cuda", {"cpu": 2_000_000})

        def budget(*args):
            patched.undo()  # transformers must find the real devices.
            return real(*args)

        monkeypatch.setattr(placing, "budget", budget)
        loaded = load(source, needs=lambda model: seen.append(model.device.type) or memory.Needs(0, 10**6, 0))
    assert (seen, "disk" in loaded.model.hf_device_map.values()) == (["meta"], True)


@pytest.mark.parametrize(("kind", "serial"), [("mps", "1"), ("cuda", None)])
def test_nothing_loads_on_threads_to_mps(kind, serial, monkeypatch):
    pretend(monkeypatch, kind, {kind: 10 * GB})
    with placing.placement(None, lambda: memory.Needs(GB, 2 * GB, GB)) as where:
        assert os.environ.get("HF_DEACTIVATE_ASYNC_LOAD") == serial
    assert where["max_memory"][kind] <= 6 * GB
    assert "HF_DEACTIVATE_ASYNC_LOAD" not in os.environ
