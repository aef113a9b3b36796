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
