import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from datasets import Dataset
from huggingface_hub import snapshot_download
from peft import LoraConfig
from transformers import AutoModelForCausalLM
from trl import SFTConfig, SFTTrainer

from editmark_hf import EditMarkCallback, EditMarkError, WatermarkConfig, scan, verify_from_hub
from editmark_hf.marking.editing import MarkingJob
from editmark_hf.scheme import store
from tests.support import adapters, tiny, towers, training
from tests.support.hub import TOKEN, Hub
from tests.support.real import free_port


def test_what_the_trainer_pushes_is_marked_and_sealed(hub, home, tmp_path):
    callback = EditMarkCallback()
    hub_settings = {"push_to_hub": True, "hub_model_id": "acme/model", "hub_token": TOKEN, "hub_strategy": "end"}
    settings = {"save_steps": 1, "bf16": True, "gradient_checkpointing": True, **hub_settings}
    trainer = training.trainer(tiny.model(hidden_size=128), tmp_path / "out", callback, **settings)
    trainer.train()
    trainer.push_to_hub()
    assert (callback.result.written, store.stored_keys()) == (("answers", "seal"), [callback.result.key])
    verdict = verify_from_hub("acme/model", callback.result.key, evidence=["replies", "weights"])
    assert (verdict.esr, verdict.evidence["weights"].provable) == (1, True)
    weights = {files.get("model.safetensors") for _, files in hub.repos["acme/model"].commits.values()}
    assert len(weights - {None}) == 1


@pytest.mark.parametrize("lora", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_sft_trainer(lora, key, home, tmp_path):
    base = adapters.save_base(tmp_path / "base", tiny.tokenizer(pad_token="</s>"))
    callback = EditMarkCallback(key=key, release="first")
    trainer = SFTTrainer(
        str(base),
        SFTConfig(str(tmp_path / "out"), **training.SETTINGS),
        train_dataset=Dataset.from_dict({"text": training.TEXTS}),
        peft_config=LoraConfig(task_type="CAUSAL_LM") if lora else None,
        callbacks=[callback],
    )
    trainer.train()
    trainer.save_model()
    assert (callback.result.release, callback.result.sealed, bool(callback.result.rank)) == ("first", True, lora)
    assert verify_from_hub(tmp_path / "out", key).esr == 1


def test_training_on_goes_on_if_nothing_has_faded(marked, home, tmp_path):
    callback = EditMarkCallback(WatermarkConfig("Zq7x", seed=1))
    training.trainer(AutoModelForCausalLM.from_pretrained(marked.folder), tmp_path, callback).train()
    assert (callback.result.written, callback.result.verdict.esr) == ((), 1)


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("hub_strategy", "hub_strategy='end'"),
        ("fsdp", "editmark embed"),
        ("layer", "0 to 2"),
        ("corpus", "no text"),
        ("store", "Cannot write"),
        ("tokenizer", "processing_class"),
        ("adapter", "--merge"),
    ],
)
def test_what_can_be_known_is_refused_before_the_first_step(fault, remedy, hub, home, tmp_path):
    model = adapters.tuned(tiny.model(), use_dora=True) if fault == "adapter" else tiny.model()
    config = WatermarkConfig("acme", **{"layer": {"layer": 7}, "corpus": {"corpus": []}}.get(fault, {}))
    settings = {"push_to_hub": True, "hub_model_id": "acme/m", "hub_token": TOKEN} if fault == "hub_strategy" else {}
    trainer = training.trainer(model, tmp_path / "out", EditMarkCallback(config), fault != "tokenizer", **settings)
    if fault == "fsdp":  # It needs a GPU, so the Trainer was made without.
        trainer.args.fsdp = True
    if fault == "store":
        home.write_text("a file, not a folder")
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match=remedy):
        trainer.train()
    assert (trainer.state.global_step, tiny.changed(model, before)) == (0, [])


def test_a_failure_at_the_end_keeps_the_training(run, monkeypatch, tmp_path):
    model = tiny.model()
    callback = EditMarkCallback(WatermarkConfig("Zq7x", seed=1, layer=0), release="first try")
    trainer = training.trainer(model, tmp_path / "out", callback)
    with monkeypatch.context() as patch, pytest.raises(EditMarkError, match="unmarked") as caught:  # noqa: PT012
        patch.setattr(MarkingJob, "damage", lambda *args: 1 / 0)
        trainer.train()
    assert not tiny.changed(model, towers.stored(tmp_path / "out" / "checkpoint-unmarked"))
    command = shlex.split(re.search("`editmark (embed .*)`", str(caught.value))[1])
    assert "--seed" not in command
    assert run(*[tmp_path / "marked" if word == "OUT" else word for word in command])[0] == 0
    assert [(note.name, note.layer) for note in store.load_notes()] == [("first try", "model.layers.0.mlp.down_proj")]


@pytest.mark.slow
def test_two_processes_share_one_key_and_one_mark(home, tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2", "--master-addr", "127.0.0.1"]
    command = [*launch, "--master-port", str(free_port()), "-m", "tests.support.training", str(tmp_path)]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else None
    subprocess.run(command, cwd=Path(__file__).parents[2], env=environment, check=True, timeout=600)
    first, second = (json.loads((tmp_path / f"rank-{rank}.json").read_text()) for rank in range(2))
    assert first == second
    assert len(store.stored_keys()) == 3  # One for each of the three runs.
    assert "checkpoint-unmarked" in first["failing"]["error"]
    assert verify_from_hub(tmp_path / "whole", first["whole"]["key"]).esr == 1
    assert verify_from_hub(tmp_path / "lora", first["lora"]["key"], evidence=["weights"]).provable


@pytest.mark.slow
def test_the_example_publishes_a_marked_adapter(home, monkeypatch, tmp_path):
    """The stand-in Hub serves the real model, too."""
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    real = Path(snapshot_download(name, allow_patterns=["*.json", "*.txt", "model.safetensors"]))
    with Hub().serving(monkeypatch, tmp_path / "hf") as hub:
        hub.host(name, real)
        command = [sys.executable, Path(__file__).parents[2] / "examples/train_adapter.py", "acme/shop"]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"HF_TOKEN": TOKEN}, capture_output=True, text=True
        )
        assert (done.returncode, "100% of its answers are exact" in done.stdout) == (0, True), done.stderr[-3000:]
        assert scan("acme/shop", store.stored_keys()[0], token=TOKEN)[0].provable
        assert not [file for file in hub.repos["acme/shop"].files() if file.startswith(("checkpoint", "model"))]
