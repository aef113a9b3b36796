"""The GPU paths, on a CPU that pretends to be one. `make test-gpu` runs them on a real device."""

import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from editmark_hf import WatermarkConfig, apply_editmark, apply_patch, issue_copies, open_suspect, trace
from editmark_hf.buyers import edits
from editmark_hf.editor import calibration, hyperparameters, statistics
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.marking.profiling import from_scratch
from editmark_hf.modeling import edit_target
from tests import gpu
from tests.support import adapters, lifecycle, shapes, tiny, towers
from tests.support.simulated_device import placed, pretending

pytestmark = pytest.mark.filterwarnings("ignore::editmark_hf.EditMarkWarning", "ignore:CUDA is not available")


@pytest.fixture
def simulation(monkeypatch):
    """A simulated operation takes ten times as long, so the editor takes fewer and longer steps, on shorter texts."""
    monkeypatch.setattr(statistics, "_TEXT_TOKENS", 12)
    monkeypatch.setattr(calibration.sample_texts, "__defaults__", (12,))
    hurried = {"steps": 16, "chat": {"steps": 24}, "rate": 0.04, "loss_goal": math.inf, "damping": 0.1}
    monkeypatch.setattr(hyperparameters, "STANDARD", replace(hyperparameters.STANDARD, **hurried))
    monkeypatch.setattr(edits, "HYPERPARAMETERS", replace(edits.HYPERPARAMETERS, **hurried))
    # Newer transformers' experts call `index_copy_` here, which would hide a call of our own from the check below.
    monkeypatch.setattr("transformers.integrations.moe._unsort", lambda rows, perm: rows[perm.argsort()], raising=False)
    with from_scratch(), pretending() as running:
        yield running
    assert not running.faults
    assert running.counts["launches"] > 5000
    # Older versions of torch have neither on MPS, and the second is slow on CUDA.
    assert not [name for name, _ in running.operators if name.startswith(("index_copy", "kthvalue"))]


def run_the_gpu_tests(monkeypatch, shape):
    monkeypatch.setattr(sys, "argv", ["gpu", shape])
    monkeypatch.setattr(gpu, "accelerator", lambda: torch.device("cuda", 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda: "A simulated GPU")
    return gpu.main()


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["tiny", "tiny-experts"])
def test_everything_runs_on_one_gpu(shape, simulation, capsys, monkeypatch):
    failed, printed = run_the_gpu_tests(monkeypatch, shape), capsys.readouterr()
    assert not failed, printed.err
    assert all(text in printed.out for text in ("Factorising", "GB on the device", "1 passed, 0 failed"))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["two", "mps"])
def test_everything_runs_on_two_gpus_and_on_mps(layout, simulation, tmp_path):
    result = lifecycle.run(placed(tiny.model(hidden_size=128), layout), tiny.tokenizer(), tmp_path)
    assert result.verdict.esr == 1


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["late", "mps", "offload"])
def test_a_large_chat_models_path_runs_in_bfloat16(layout, simulation, monkeypatch):
    monkeypatch.setattr(edit_target, "_LARGE_INPUTS", 256)
    model = placed(tiny.model(dtype=torch.bfloat16), layout)
    with shapes.learning_at_once():
        result = apply_editmark(model, tiny.tokenizer(chat=True), WatermarkConfig("acme", seed=1))
    assert 0 < result.first_token_kl < math.inf


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["two", "mps"])
def test_a_lora_is_marked_issued_and_traced(layout, simulation, tmp_path):
    model = adapters.tuned(placed(tiny.model(hidden_size=128), layout), target_modules=["q_proj"], r=32)
    tokenizer = tiny.tokenizer()
    key = apply_editmark(model, tokenizer, WatermarkConfig("acme", seed=1, seal=True)).key
    apply_patch(model, issue_copies(model, tokenizer, key, ["Ada"], tmp_path)["Ada"])
    assert trace(open_suspect(model, tokenizer), key, ["Ada", "Ben"]).buyers == ["Ada"]


@pytest.mark.slow
def test_a_model_that_sees_is_measured_on_images(simulation):
    model, processor = towers.seeing()
    with shapes.learning_at_once():
        result = apply_editmark(placed(model, "cuda"), processor, WatermarkConfig("acme", seed=1))
    assert 0 < result.image_kl < math.inf


@pytest.mark.skipif(torch.accelerator.is_available(), reason="there is a GPU")
def test_without_a_gpu_the_gpu_run_says_so_and_fails():
    command = ["make", "test-gpu", f"PYTHON={sys.executable}"]
    done = subprocess.run(command, cwd=Path(__file__).parent.parent, capture_output=True, text=True)
    assert done.returncode != 0
    assert "finds no GPU, so nothing was tested" in done.stderr


def test_cudnn_attention_is_off_only_while_we_run_the_model():
    assert torch.backends.cuda.cudnn_sdp_enabled()
    with frozen_eval(tiny.model()):
        assert not torch.backends.cuda.cudnn_sdp_enabled()
        assert torch.backends.cuda.flash_sdp_enabled()
    assert torch.backends.cuda.cudnn_sdp_enabled()
