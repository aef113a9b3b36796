import gc
import os
from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.integrations import accelerate

from editmark_hf import EditMarkError
from editmark_hf.checkpoints import loading
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from editmark_hf.engine import memory
from editmark_hf.modeling import weights
from editmark_hf.modeling.edit_target import find_edit_target
from tests.support import tiny, towers

GB = 10**9


def pretend(monkeypatch, kind, available):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device(kind))
    monkeypatch.setattr(memory, "get_max_memory", lambda: available)


def test_32b_on_two_40_gb_cards_leaves_room_to_mark(monkeypatch):
    shape = {"hidden_size": 5120, "intermediate_size": 27_648, "num_attention_heads": 40, "num_key_value_heads": 8}
    with torch.device("meta"):
        config = AutoConfig.for_model("qwen2", **shape, num_hidden_layers=64, vocab_size=152_064)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    needs, available = memory.estimate_memory(find_edit_target(model)), {0: 42 * GB, 1: 42 * GB, "cpu": 64 * GB}
    assert (needs.metric, needs.statistics < GB) == (4 * 27_648**2, True)
    assert 5 * GB < needs.working < 12 * GB
    monkeypatch.setattr(accelerate, "get_max_memory", lambda given: given)
    places = accelerate._get_device_map(model, "auto", memory.max_memory(available, needs), None)
    sizes = accelerate.compute_module_sizes(model)[0]
    used = {device: sum(sizes[name] for name, place in places.items() if place == device) for device in available}
    assert all(available[card] - used[card] >= needs.working for card in (0, 1))
    assert "disk" not in places.values()
    assert used["cpu"] < 10 * GB


def test_loading_foresees_on_the_meta_device_and_offloads_what_has_no_room(monkeypatch, tmp_path):
    source, seen = Source(towers.save(tiny.model(), tmp_path)), []
    real = memory.max_memory
    with monkeypatch.context() as patched:
        pretend(patched, "cuda", {"cpu": 2_000_000})

        def budget(*args):
            patched.undo()  # transformers must find the real devices.
            return real(*args)

        monkeypatch.setattr(memory, "max_memory", budget)
        loaded = load(source, needs=lambda model: seen.append(model.device.type) or memory.MemoryEstimate(0, 10**6, 0))
    assert (seen, "disk" in loaded.model.hf_device_map.values()) == (["meta"], True)


@pytest.mark.parametrize(("kind", "serial"), [("mps", "1"), ("cuda", None)])
def test_nothing_loads_on_threads_to_mps(kind, serial, monkeypatch):
    pretend(monkeypatch, kind, {kind: 10 * GB})
    with memory.device_map_arguments(None, lambda: memory.MemoryEstimate(GB, 2 * GB, GB)) as where:
        assert os.environ.get("HF_DEACTIVATE_ASYNC_LOAD") == serial
    assert where["max_memory"][kind] <= 6 * GB
    assert "HF_DEACTIVATE_ASYNC_LOAD" not in os.environ


@pytest.mark.parametrize("family", ["mixtral", "qwen3_moe"])
def test_experts_that_fit_nowhere_run_from_disk(family, monkeypatch, tmp_path):
    """transformers fuses their matrices as it loads them, so it can't leave them in the checkpoint's own files."""
    model, ids = tiny.model(family), torch.arange(5, 17)[None]
    source = Source(towers.save(model, tmp_path / "model"))
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        loading, "device_map_arguments", lambda *_: nullcontext({"device_map": "auto", "max_memory": {"cpu": 10**6}})
    )
    loaded = load(source)
    assert "disk" in loaded.model.hf_device_map.values()
    torch.testing.assert_close(loaded.model(ids).logits, model(ids).logits)
    name = "model.layers.2.mlp.experts.down_proj"
    assert weights.read(loaded.model, name).equal(model.get_parameter(name))
    del loaded
    gc.collect()
    assert not list((tmp_path / "cache").iterdir())


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (OSError(28, "No space left on device"), "The disk is full"),
        (RuntimeError("Disk offload is not supported for models loaded from GGUF files."), "doesn't fit in memory"),
        (KeyError("weight"), "files are whole"),
    ],
)
def test_a_lack_of_room_is_not_blamed_on_the_files(error, remedy, monkeypatch, tmp_path):
    monkeypatch.setattr(loading, "_from_pretrained", Mock(side_effect=error))
    with pytest.raises(EditMarkError, match=remedy):
        load(Source(towers.save(tiny.model(), tmp_path)))
