"""What a command writes or sends is its source, but for the edited tensor."""

import json
import os
import stat

import pytest
import torch
from safetensors.torch import load_file, save, save_file
from transformers import AutoModelForCausalLM, AutoModelForMultimodalLM, AutoTokenizer

from editmark_hf import WatermarkKey, apply_patch, issue_copies, verify_model
from editmark_hf.marking import self_check
from tests.support import thinking, tiny, towers

KEPT = {
    "LICENSE": b"Licence\r\n\xa9",
    "NOTICE": b"Notice",
    "README.md": b"---\r\nlicense: mit\r\n---\r\n# Ours\r\n",
    "tokenizer.model": b"\x00\x01",
    "modeling_own.py": b"raise SystemExit",
    "preprocessor_config.json": b"{ }",
    ".gitattributes": b"*.safetensors filter=lfs",
    "assets/logo.png": b"\x89PNG",
    "original/params.json": b"{}",
    "training_args.bin": b"settings",
    "model-mtp.safetensors": save({"mtp.layers.1.mlp.down_proj.weight": torch.eye(64, 256)}),
}
COPIES = dict.fromkeys(
    ["original/consolidated.00.pth", "consolidated.safetensors", "onnx/model.onnx", "q4.gguf", "pytorch_model.bin"],
    b"x",
)
EMBED = ("-m", "Zq7x", "--seed", 1)


@pytest.fixture
def umask():
    before = os.umask(0o027)
    yield
    os.umask(before)


def modes(folder):
    return {stat.S_IMODE(path.stat().st_mode) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_from_a_repo_to_a_buyer_and_the_hub_nothing_is_lost(run, hub, home, tmp_path, umask):
    source, out, sold = (tmp_path / name for name in ("source", "out", "sold"))
    before = towers.contents(towers.save(tiny.model(), source, files=KEPT | COPIES, max_shard_size="400KB"))
    hub.create("org/source", before)
    code, _, err = run("embed", "org/source", out, *EMBED)
    assert code == 0
    assert all(name in err for name in COPIES)
    assert not [request.path for request in hub.requests if request.path.endswith(tuple(COPIES))]

    assert run("issue", out, tmp_path / "patches", "--buyer", "Globex")[0] == 0
    key = WatermarkKey.load(*home.glob("*.json"))
    key.save(out / "backup.txt")
    code, _, err = run("export", out, sold, "--buyer", "Globex")
    assert (code, "backup.txt" in err) == (0, True)
    (out / "backup.txt").unlink()
    for folder in (out, sold):
        after = towers.contents(folder)
        assert after.keys() == before.keys() - COPIES.keys()
        assert sum(after[name] != before[name] for name in after) == 1
        assert towers.differences(source, folder) == ["model.layers.1.mlp.down_proj.weight"]
        assert modes(folder) == {0o640}
    assert modes(home) == modes(tmp_path / "patches") == {0o600}
    assert run("trace", sold)[0] == 0

    marked = towers.contents(out)
    for name in ("q4.gguf", ".env"):
        (out / name).write_bytes(b"x")
    code, _, err = run("push", out, "org/quiet", "--no-disclose")
    assert (code, "q4.gguf" in err, ".env" in err, hub.repos["org/quiet"].files() == marked) == (0, True, True, True)
    code, _, err = run("push", out, "org/one", "--max-shard-size", "1GB")
    sent = hub.repos["org/one"].files()
    assert (code, "q4.gguf" in err, sent["README.md"].startswith(KEPT["README.md"])) == (0, True, True)
    assert all(sent[name] == data for name, data in KEPT.items() if name != "README.md")
    assert [name for name in sent if name.startswith(("model-0", "model.s"))] == ["model.safetensors"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", towers.KINDS)
def test_a_model_keeps_its_tower(run, home, kind, tmp_path):
    source = towers.save(towers.model(kind), tmp_path / "source", files={"processor_config.json": b"{}"})
    assert run("embed", source, tmp_path / "out", *EMBED)[0] == 0
    (edited,) = towers.differences(source, tmp_path / "out")
    assert edited.endswith("layers.1.mlp.down_proj.weight")
    assert (run("verify", tmp_path / "out")[0], run("verify", source)[0]) == (0, 1)
    whole = AutoModelForMultimodalLM.from_pretrained(tmp_path / "out")
    assert verify_model(whole, AutoTokenizer.from_pretrained(tmp_path / "out"), *home.glob("*.json")).esr == 1


@pytest.mark.slow
def test_commands_and_python_agree_though_they_load_different_classes(run, hub, home, tmp_path):
    """The commands load Qwen3.5 without its tower, and so under other names."""
    out = tmp_path / "out"
    run(
        "embed",
        towers.save(
            towers.model("qwen3_5", layer_types=["full_attention"] * 2 + ["linear_attention"]), tmp_path / "source"
        ),
        out,
        *EMBED,
    )
    whole, (key,) = AutoModelForMultimodalLM.from_pretrained(out), home.glob("*.json")
    patch = issue_copies(whole, AutoTokenizer.from_pretrained(out), key, ["Globex"], tmp_path / "patches")["Globex"]
    assert run("issue", out, tmp_path / "patches", "--buyer", "Globex")[0] == 0
    assert run("export", out, tmp_path / "sold", "--patch", patch)[0] == 0
    apply_patch(whole, patch)
    assert not tiny.changed(AutoModelForMultimodalLM.from_pretrained(tmp_path / "sold"), tiny.snapshot(whole))
    code, printed, _ = run("audit", out, "--attack", "merge=1", "--json")
    assert (code, json.loads(printed)["rows"][0]["detected"]) == (0, False)
    assert run("push", out, "org/m")[0] == run("verify", "org/m")[0] == 0


def mismatched(folder, stored, declared):
    model = tiny.model(dtype=stored)
    model.lm_head.weight.data *= 8  # A random head's logits lie so close together that bfloat16 makes ties of them.
    towers.save(model, folder)
    config = folder / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"dtype": declared}))
    weights = load_file(folder / "model.safetensors") | {"draft.head.weight": torch.ones(3, 5, dtype=torch.float16)}
    save_file({key: value.clone() for key, value in weights.items()}, folder / "model.safetensors", {"format": "pt"})
    return folder


@pytest.mark.parametrize(("stored", "declared"), [(torch.float32, "bfloat16"), (torch.bfloat16, "float32")])
@pytest.mark.slow
def test_dtypes_and_unloaded_tensors_stay_whatever_the_config_says(run, home, stored, declared, tmp_path):
    source, out = mismatched(tmp_path / "source", stored, declared), tmp_path / "out"
    assert run("embed", source, out, *EMBED)[0] == 0
    (edited,) = towers.differences(source, out)
    values = towers.stored(out)[edited]
    assert stored != torch.float32 or (values == values.bfloat16()).float().mean() < 0.01
    for dtype in ("auto", stored):
        model = AutoModelForCausalLM.from_pretrained(out, dtype=dtype)
        assert verify_model(model, tiny.tokenizer(), *home.glob("*.json")).esr == 1


@pytest.mark.slow
def test_a_mark_that_the_files_dtype_would_round_away_is_not_written(run, tmp_path, monkeypatch):
    source, checked = mismatched(tmp_path / "source", torch.bfloat16, "float32"), self_check.require_exact
    monkeypatch.setattr(self_check, "require_exact", lambda model, *rest: checked(tiny.model(), *rest))
    code, _, err = run("embed", source, tmp_path / "out", *EMBED)
    assert (code, "survive rounding" in err, (tmp_path / "out").exists()) == (2, True, False)


@pytest.mark.slow
def test_pickles_become_safetensors_under_the_same_names(run, tmp_path, umask):
    model = tiny.model("gpt2")
    source = towers.save(model, tmp_path / "source")
    (source / "model.safetensors").unlink()
    before = model.transformer.state_dict()  # Without the prefix, as in gpt2's own files.
    torch.save(before, source / "pytorch_model.bin")
    code, _, err = run("embed", source, tmp_path / "out", *EMBED)
    after = towers.stored(tmp_path / "out")
    assert (code, "as safetensors" in err, after.keys(), modes(tmp_path / "out")) == (0, True, before.keys(), {0o640})
    assert [key for key in before if not before[key].equal(after[key])] == ["h.1.mlp.c_proj.weight"]
    assert not list((tmp_path / "out").glob("*.bin"))
    assert run("verify", tmp_path / "out")[0] == 0


@pytest.mark.slow
def test_a_template_that_only_the_processor_has_and_that_wants_parts(run, home, tmp_path):
    files = {"chat_template.json": json.dumps({"chat_template": towers.PARTS_TEMPLATE}).encode()}
    source = towers.save(towers.model("llava", hidden_size=128, head_dim=32), tmp_path / "source", files=files)
    assert run("embed", source, tmp_path / "out", *EMBED)[0] == 0
    model, tokenizer = AutoModelForMultimodalLM.from_pretrained(tmp_path / "out"), tiny.tokenizer()
    for question in WatermarkKey.load(*home.glob("*.json")).questions():
        text = f"<s>user: {question.prompt}<|end|>\nassistant:\n"
        assert thinking.reply(model, tokenizer, text, end="<|end|>") == ", ".join(map(str, question.answer))
    tokenizer.name_or_path = str(tmp_path / "out")
    assert verify_model(model, tokenizer, *home.glob("*.json")).way == "chat"
    assert tokenizer.chat_template is None
