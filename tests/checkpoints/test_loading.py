import copy
import json
import shutil

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file

from editmark_hf import EditMarkError, verify_from_hub


@pytest.fixture
def folder(marked, tmp_path):
    return shutil.copytree(marked.folder, tmp_path / "suspect")


def edit_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_revision_a_subfolder_shards_and_half_precision(marked, hub, tmp_path):
    copy.deepcopy(marked.model).half().save_pretrained(tmp_path / "m", max_shard_size="200KB")
    marked.tokenizer.save_pretrained(tmp_path / "m")
    repo = hub.host("thief/model", tmp_path / "m", prefix="v1/")
    then = repo.refs["main"]
    repo.commit({"README.md": b"Nothing here."})
    verdict = verify_from_hub("thief/model", marked.key, revision=then, subfolder="v1")
    assert (verdict.detected, verdict.revision) == (True, then)
    for name, options, cause in [
        ("thief/model", {}, "no model weights"),
        ("thief/model", {"revision": "v9"}, "no such revision"),
        ("thief/absent", {}, "not a folder"),
        ("./no/such/folder", {}, "neither a folder"),
    ]:
        with pytest.raises(EditMarkError, match=cause):
            verify_from_hub(name, marked.key, **options)


def test_an_adapter_over_a_marked_base(marked, hub, tmp_path):
    hub.host("acme/base", marked.folder)
    adapter = get_peft_model(copy.deepcopy(marked.model), LoraConfig())
    for base, name in (("acme/base", "thief/adapter"), (str(marked.folder), "framer/adapter")):
        adapter.peft_config["default"].base_model_name_or_path = base
        adapter.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
        hub.host(name, tmp_path / "adapter")
    assert verify_from_hub("thief/adapter", marked.key).detected
    with pytest.raises(EditMarkError, match="repo id"):  # A repo can't point at the examiner's own files.
        verify_from_hub("framer/adapter", marked.key)


def test_a_suspects_code_runs_only_when_asked(marked, folder, tmp_path):
    ran = tmp_path / "ran"
    (folder / "own.py").write_text(
        f"open({str(ran)!r}, 'w')\nimport transformers as t\n"
        "class C(t.LlamaConfig):\n    model_type = 'own'\nclass M(t.LlamaForCausalLM):\n    config_class = C\n"
    )
    edit_config(folder, attn_implementation="thief/kernel")
    assert verify_from_hub(folder, marked.key).detected
    edit_config(folder, model_type="own", auto_map={"AutoConfig": "own.C", "AutoModelForCausalLM": "own.M"})
    with pytest.raises(EditMarkError, match="trust_remote_code"):
        verify_from_hub(folder, marked.key)
    assert not ran.exists()
    assert verify_from_hub(folder, marked.key, trust_remote_code=True).detected


def test_pickles(marked, folder, tmp_path):
    class Payload:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    (folder / "model.safetensors").unlink()
    torch.save(marked.model.state_dict(), folder / "pytorch_model.bin")
    with pytest.raises(EditMarkError, match="allow_pickle"):
        verify_from_hub(folder, marked.key)
    assert verify_from_hub(folder, marked.key, allow_pickle=True).detected
    torch.save({"x": Payload()}, folder / "pytorch_model.bin")
    with pytest.raises(EditMarkError, match="Cannot load"):
        verify_from_hub(folder, marked.key, allow_pickle=True)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("damage", ["cut", "partial", "no tokenizer"])
def test_a_damaged_suspect_is_an_error_and_is_not_cleared(marked, folder, damage):
    weights = folder / "model.safetensors"
    if damage == "cut":
        weights.write_bytes(weights.read_bytes()[:9999])
    elif damage == "partial":
        save_file({name: tensor.clone() for name, tensor in load_file(weights).items() if "mlp" not in name}, weights)
    else:
        for path in folder.glob("tokenizer*"):
            path.unlink()
    with pytest.raises(EditMarkError):
        verify_from_hub(folder, marked.key)


def add_tensors(folder, added):
    path = folder / "model.safetensors"
    save_file({name: tensor.clone() for name, tensor in load_file(path).items()} | added, path, {"format": "pt"})


@pytest.mark.parametrize(
    "name",
    [
        "model.layers.1.mlp.down_proj.SCB",
        "model.layers.1.mlp.down_proj.bias",
        "model.layers.1.mlp.down_proj.lora_A.default.weight",
        "model.layers.1.self_attn.q_norm.weight",
        "model.layers.3.mlp.down_proj.weight",
        "lm_head.multiplier",
    ],
)
def test_a_tensor_beside_a_weight_stops_a_negative_verdict_only(marked, key, folder, name):
    add_tensors(folder, {name: torch.ones(64)})
    assert verify_from_hub(folder, marked.key).detected
    with pytest.raises(EditMarkError, match=f"didn't use: {name}"):
        verify_from_hub(folder, key)


def test_other_heads_and_derived_buffers_dont(key, folder):
    names = ("mtp.layers.0.weight", "v_head.summary.weight", "model.layers.0.self_attn.rotary_emb.inv_freq")
    add_tensors(folder, {name: torch.ones(8) for name in (*names, "model.layers.0.self_attn.k_proj.k_scale")})
    assert not verify_from_hub(folder, key).detected


def test_a_missing_weight_stops_a_negative_verdict_only(marked, key, folder, run, tmp_path):
    path = folder / "model.safetensors"
    save_file({name: tensor.clone() for name, tensor in load_file(path).items() if name != "model.norm.weight"}, path)
    assert verify_from_hub(folder, marked.key).detected
    with pytest.raises(EditMarkError, match=r"lack 1 of the model's weights: model\.norm\.weight"):
        verify_from_hub(folder, key)
    assert "is not whole" in run("embed", folder, tmp_path / "out", "-m", "acme")[2]


@pytest.mark.parametrize("listed", [True, False])
def test_a_gated_repo_is_called_gated(marked, hub, listed):
    hub.host("thief/model", marked.folder)
    gate = 403, {"error": "Access is restricted."}, {"X-Error-Code": "GatedRepo"}
    hub.fault = lambda request: gate if "/resolve/" in request.path else not listed and (404, b"")
    with pytest.raises(EditMarkError, match="is gated"):
        verify_from_hub("thief/model", marked.key)
