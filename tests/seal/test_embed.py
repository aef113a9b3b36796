import copy

import pytest
import torch
from safetensors.torch import load_file

from editmark_hf import EditMarkError, WatermarkConfig, WatermarkKey, apply_editmark, verify_from_hub, verify_model
from editmark_hf.engine import divergence
from editmark_hf.engine.batches import text_example
from editmark_hf.engine.frozen import frozen_eval
from editmark_hf.engine.runner import Runner
from editmark_hf.io.cache import cache_folder
from editmark_hf.io.progress import silent
from editmark_hf.marking import editing
from editmark_hf.modeling.backup import backup_weights
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.scheme.key import secret_of
from editmark_hf.seal import embed
from tests.support import tiny

TEXT = [text_example(range(start, start + 40)) for start in range(10, 400, 50)]


def test_every_block_is_sealed_and_the_damage_includes_it(sealed):
    changed = tiny.changed(sealed.model, sealed.base.state_dict())
    assert changed == [f"model.layers.{block}.mlp.down_proj.weight" for block in range(6)]
    verdict = verify_model(sealed.model, sealed.tokenizer, sealed.key, evidence=["weights"])
    assert (verdict.provable, sealed.result.verdict.esr) == (True, 1)
    assert sealed.result.kl > embed.SEAL_KL / 2


def _sealed(model, key):
    with frozen_eval(model), backup_weights(model) as backup:
        reference, rows = (
            divergence.ReferenceLogprobs(Runner(find_edit_target(model)), TEXT),
            [[*range(at, at + 48)] for at in (400, 500, 600)],
        )
        embed.embed_seal(model, rows, secret_of(key).pattern, f"{model.config}{model.dtype}", reference, backup, silent)
        return divergence.mean_kl(reference.token_kls())


@pytest.mark.parametrize(
    ("family", "dtype"),
    [("gpt2", torch.float16), ("mixtral", torch.bfloat16), ("gpt_oss", torch.float32), ("qwen2_moe", torch.bfloat16)],
)
def test_half_precision_and_experts(family, dtype, key):
    model = tiny.model(family, dtype, initializer_range=0.05, hidden_size=128)
    before = tiny.snapshot(model)
    assert 0 < _sealed(model, key) < 1.5 * embed.SEAL_KL
    changed = tiny.changed(model, before)
    assert len(changed) == (6 if family == "qwen2_moe" else 3)
    assert all("down_proj" in name or "mlp.c_proj" in name for name in changed)
    for name in changed:
        assert (before[name] != model.state_dict()[name]).flatten(-2).float().mean(-1).min() > 0.5  # Of each expert.
    assert verify_model(model, tiny.tokenizer(), key, evidence=["weights"]).provable


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_strength_is_set_by_the_measured_kl_and_not_by_rounding(key, monkeypatch, dtype):
    monkeypatch.setattr(embed, "_UNDERESTIMATE", 0.6)
    model = tiny.model(dtype=dtype, initializer_range=0.2)
    with torch.no_grad():
        reference = divergence.ReferenceLogprobs(Runner(find_edit_target(wide := copy.deepcopy(model).float())), TEXT)
        _sealed(model, key)
        wide.load_state_dict(model.state_dict())
        token_kls = reference.token_kls()
    assert divergence.mean_kl(token_kls) == pytest.approx(embed.SEAL_KL, rel=0.2)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, EditMarkError])
def test_a_failure_restores_every_tensor(sealed, monkeypatch, failure):
    model = copy.deepcopy(sealed.base)

    def fail(*args):
        assert len(tiny.changed(model, sealed.base.state_dict())) == 6
        raise failure

    monkeypatch.setattr(editing.MarkingJob, "edit", fail)
    with pytest.raises(failure):
        apply_editmark(model, sealed.tokenizer, WatermarkConfig("acme", seal=True))
    assert not tiny.changed(model, sealed.base.state_dict())
    assert not list(cache_folder().glob("scratch-*/model.*"))


def test_a_model_that_is_too_small_is_refused(home):
    model = tiny.model(intermediate_size=4)
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match="Mark it without `seal`"):
        apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", seal=True))
    assert not tiny.changed(model, before)


@pytest.mark.slow
def test_embed_patches_each_experts_own_tensor(run, tmp_path):
    tiny.model("qwen2_moe", torch.bfloat16, hidden_size=128).save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    code, out, _ = run("embed", tmp_path / "base", tmp_path / "out", "--message", "acme", "--seed", 1, "--seal")
    assert (code, "Marked and sealed" in out) == (0, True)
    before, after = (load_file(tmp_path / name / "model.safetensors") for name in ("base", "out"))
    assert {name for name in before if not before[name].equal(after[name])} == {n for n in before if "down_proj" in n}
    key = WatermarkKey.generate(WatermarkConfig("acme", seed=1))
    verdict = verify_from_hub(tmp_path / "out", key, evidence=["replies", "weights"])
    assert (verdict.esr, verdict.evidence["weights"].provable, verdict.evidence["weights"].details["matrices"]) == (
        1,
        True,
        15,
    )
