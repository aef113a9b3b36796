import copy
import re
from dataclasses import replace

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
from editmark_hf.modeling import weights
from editmark_hf.modeling.backup import backup_weights
from editmark_hf.modeling.edit_target import find_edit_target
from editmark_hf.scheme.key import patterns_of
from editmark_hf.seal import embed
from tests.support import tiny

TEXT = [text_example(range(start, start + 40)) for start in range(10, 400, 50)]


def test_every_matrix_is_sealed_and_the_damage_includes_it(sealed):
    before = sealed.base.state_dict()
    assert tiny.changed(sealed.model, before) == [name for name in before if before[name].ndim == 2]
    verdict = verify_model(sealed.model, sealed.tokenizer, sealed.key, evidence=["weights"])
    assert (verdict.provable, verdict.evidence["weights"].details["version"], sealed.result.verdict.esr) == (True, 2, 1)
    assert sealed.result.kl > embed.MATRICES_KL / 2


def _fitted(model, key):
    """Return the seal, and the unsealed model's predictions."""
    with frozen_eval(model), backup_weights(model) as backup:
        reference = divergence.ReferenceLogprobs(Runner(find_edit_target(model)), TEXT)
        rows = [[*range(at, at + 48)] for at in (400, 500, 600)]
        text = embed.SealCalibration(rows, reference, weights.checksum(model))
        return embed.fit_owner_seal(patterns_of(key), tiny.tokenizer(), text, backup, silent), reference


def _sealed(model, key):
    """Write the seal without its token bias, and return its KL."""
    seal, reference = _fitted(model, key)
    with frozen_eval(model), backup_weights(model) as backup:
        replace(seal, bias=None).write(backup)
        return divergence.mean_kl(reference.token_kls())


@pytest.mark.parametrize(
    ("family", "dtype"),
    [("gpt2", torch.float16), ("mixtral", torch.bfloat16), ("gpt_oss", torch.float32), ("qwen2_moe", torch.bfloat16)],
)
def test_half_precision_and_experts(family, dtype, key):
    model = tiny.model(family, dtype, initializer_range=0.05, hidden_size=128)
    before = tiny.snapshot(model)
    assert 0 < _sealed(model, key) < 1.5 * embed.MATRICES_KL
    changed = tiny.changed(model, before)
    assert changed == [
        name for name in before if before[name].ndim > 1 and not re.search(r"gate\.|router|bias|wpe", name)
    ]
    for name in changed:
        assert (before[name] != model.state_dict()[name]).flatten(-2).float().mean(-1).min() > 0.5  # Of each expert.
    assert verify_model(model, tiny.tokenizer(), key, evidence=["weights"]).provable


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_strength_is_set_by_the_measured_kl_and_not_by_rounding(key, monkeypatch, dtype):
    monkeypatch.setattr(embed, "_UNDERESTIMATE", 0.6)
    model = tiny.model(dtype=dtype, initializer_range=0.1)
    with torch.no_grad():
        reference = divergence.ReferenceLogprobs(Runner(find_edit_target(wide := copy.deepcopy(model).float())), TEXT)
        _sealed(model, key)
        wide.load_state_dict(model.state_dict())
        token_kls = reference.token_kls()
    assert divergence.mean_kl(token_kls) == pytest.approx(embed.MATRICES_KL, rel=0.2)


@pytest.mark.parametrize(("family", "settings"), [("gpt2", {}), ("granite", {"logits_scaling": 4.0}), ("llama", {})])
def test_the_head_adds_each_tokens_bias_to_its_logit(family, settings, key, monkeypatch):
    monkeypatch.setattr(embed, "BIAS_KL", 1e-4)
    model = tiny.model(family, seed=len(family), **settings)
    model.get_input_embeddings().weight.data[:, 0] += 0.2  # A trained model's hidden states have a large mean.
    model.lm_head.weight.data *= 4
    seal, _ = _fitted(model, key)
    head = [*seal.channel_scales][-1]
    ids = torch.tensor([TEXT[0].ids])
    with torch.no_grad():
        before = model(ids).logits[0]
        values = model.lm_head.weight
        change = seal.applied(head, values) - replace(seal, bias=None).applied(head, values)
        model.lm_head.weight = torch.nn.Parameter(values + change)
        after = model(ids).logits[0]
    wanted = seal.bias.signed(patterns_of(key))
    assert (wanted[:3].tolist(), bool(wanted[3 : len(tiny.tokenizer())].all())) == (
        [0, 0, 0],
        True,
    )  # Not special ones.
    assert ((after - before).mean(0) - wanted).norm() < 0.15 * wanted.norm()
    assert float(divergence.token_kl(before, after).mean()) == pytest.approx(embed.BIAS_KL, rel=0.3)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, EditMarkError])
def test_a_failure_restores_every_tensor(sealed, monkeypatch, failure):
    model = copy.deepcopy(sealed.base)

    def fail(*args):
        assert len(tiny.changed(model, sealed.base.state_dict())) == 6 * 7 + 2
        raise failure

    monkeypatch.setattr(editing.MarkingJob, "edit", fail)
    with pytest.raises(failure):
        apply_editmark(model, sealed.tokenizer, WatermarkConfig("acme", seal=True))
    assert not tiny.changed(model, sealed.base.state_dict())
    assert not list(cache_folder().glob("scratch-*/model.*"))


def test_a_seal_that_is_too_faint_to_read_is_refused(home, monkeypatch):
    monkeypatch.setattr(embed, "_MAX_RELATIVE_SIZE", 0.001)
    model = tiny.model()
    before = tiny.snapshot(model)
    with pytest.raises(EditMarkError, match="Mark it without `seal`"):
        apply_editmark(model, tiny.tokenizer(), WatermarkConfig("acme", seed=1, seal=True))
    assert not tiny.changed(model, before)


@pytest.mark.slow
def test_embed_patches_each_experts_own_tensor(run, tmp_path):
    tiny.model("qwen2_moe", torch.bfloat16, hidden_size=128).save_pretrained(tmp_path / "base")
    tiny.tokenizer().save_pretrained(tmp_path / "base")
    code, out, _ = run("embed", tmp_path / "base", tmp_path / "out", "--message", "acme", "--seed", 1, "--seal")
    assert (code, "Marked and sealed" in out) == (0, True)
    before, after = (load_file(tmp_path / name / "model.safetensors") for name in ("base", "out"))
    assert {name for name in before if not before[name].equal(after[name])} == {
        n for n in before if re.search("proj.weight|embed|head", n)
    }
    key = WatermarkKey.generate(WatermarkConfig("acme", seed=1))
    verdict = verify_from_hub(tmp_path / "out", key, evidence=["replies", "weights"])
    assert (verdict.esr, verdict.evidence["weights"].provable, len(verdict.seal_in)) == (1, True, 9)
