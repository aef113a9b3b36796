"""However a sealed model is stored, it is never cleared, and an innocent one is never detected."""

import copy
import json
import random
import shutil
import tarfile

import pytest
import torch
from safetensors.torch import save, save_file

from editmark_hf import EditMarkError, scan, verify_from_hub
from tests.support import ggufs, tiny, towers
from tests.support.marks import slow_except
from tests.support.sealing import stamp


def write(tensors, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    tensors = {name: values.contiguous().clone() for name, values in tensors.items()}
    if path.suffix in (".bin", ".pth"):
        torch.save(tensors, path)
    else:
        save_file(tensors, path)


def noise(*shape):
    return 0.02 * torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def renamed(tensors, names):
    for old, new in names.items():
        tensors = {name.replace(old, new): values for name, values in tensors.items()}
    return tensors


def upcycled(tensors, ours=None):
    """Each MLP as four experts beside a new shared one. With `ours`, the other three come from other models."""
    result = {}
    for name, values in tensors.items():
        if ".mlp." not in name:
            result[name] = values
            continue
        result[name.replace("mlp", "mlp.shared_expert")] = noise(*values.shape)
        for expert in range(4):
            result[name.replace("mlp", f"mlp.experts.{expert}")] = (
                values if ours in (None, expert) else noise(*values.shape)
            )
    return result


def stacked(tensors):
    return {
        name.replace("mlp.", "mlp.experts.").removesuffix(".weight") if ".mlp." in name else name: values.expand(
            2, -1, -1
        )
        if ".mlp." in name
        else values
        for name, values in tensors.items()
    }


def with_tower(tensors, prefix="eye.stages", names=("fc1", "fc2")):
    """The tower is larger, and its hidden size is the model's MLP's width."""
    tower = {
        f"{prefix}.{block}.{name}.weight": noise(*shape)
        for block in range(3)
        for name, shape in zip(names, [(640, 384), (384, 640)], strict=True)
    }
    return tensors | tower


def with_bottlenecks(tensors, name="adapter"):
    shapes = {"down_proj": (8, 128), "up_proj": (128, 8)}
    return tensors | {
        f"model.layers.{block}.{name}.{part}.weight": noise(*shapes[part]) for block in range(6) for part in shapes
    }


UNKNOWN = {"model.layers": "net.cells", "mlp.down_proj": "kernel_b", "mlp.": "", "self_attn.": ""}
DISGUISES = {
    "as it is": dict,
    "upcycled": upcycled,
    "one expert of four": lambda tensors: upcycled(tensors, ours=3),
    "stacked experts": stacked,
    "beside a tower": with_tower,
    "beside a tower of unknown names": lambda tensors: with_tower(tensors, names=("a", "b")),
    "of unknown names, beside a tower": lambda tensors: with_tower(renamed(tensors, UNKNOWN)),
    "named as a tower": lambda tensors: with_tower({f"visual.{name}": values for name, values in tensors.items()}),
    "with bottlenecks": with_bottlenecks,
    "with bottlenecks that sort last": lambda tensors: with_bottlenecks(tensors, "z"),
    "of unknown names, with bottlenecks": lambda tensors: with_bottlenecks(renamed(tensors, {"mlp.down_proj": "out"})),
    "under a numbered prefix": lambda tensors: {f"members.0.{name}": values for name, values in tensors.items()},
}


def found(suspect, key, **options):
    return verify_from_hub(suspect, key, evidence=["weights"], **options)


@pytest.mark.parametrize("disguise", DISGUISES)
def test_tensors_in_any_arrangement(sealed, key, disguise, tmp_path):
    write(DISGUISES[disguise](sealed.model.state_dict()), tmp_path / "model.safetensors")
    assert (found(tmp_path, sealed.key).provable, scan(tmp_path, sealed.key)[0].provable) == (True, True)
    assert found(tmp_path, key).p_value > 1e-3


@pytest.fixture
def folder(sealed, tmp_path):
    """An innocent model."""
    return towers.save(sealed.base, tmp_path / "m")


PLACES = ["v2/model.safetensors", "a.safetensors", "z.safetensors", "a/b/pytorch_model.bin", "pytorch_model.bin"]
PLACES += ["original/consolidated.00.pth", "weights.bak", "logo.png", "m.gguf", "m.imatrix.Q8_0.gguf", "mmproj.gguf"]


@pytest.mark.parametrize("place", slow_except(PLACES, "v2/model.safetensors", "pytorch_model.bin", "logo.png"))
def test_a_sealed_copy_beside_an_innocent_model(sealed, key, folder, hub, place):
    if place.endswith(".gguf"):
        ggufs.write(sealed.model, sealed.tokenizer, folder / place)
    else:
        write(sealed.model.state_dict(), folder / place)
    hub.host("thief/model", folder)
    verdict = found("thief/model", sealed.key)
    assert (verdict.provable, place in verdict.evidence["weights"].summary) == (True, True)
    assert scan([folder, "thief/model"], sealed.key).detected == sorted([str(folder), "thief/model"])
    assert [row.status for row in scan([folder, "thief/model"], key)] == ["not detected"] * 2


@pytest.mark.filterwarnings("ignore:.*each is loaded in turn")
@pytest.mark.parametrize(
    "place",
    slow_except(
        ["v2/model.safetensors", "other.safetensors", "m-imatrix.gguf", "pytorch_model.bin"], "other.safetensors"
    ),
)
def test_a_mark_without_a_seal_beside_an_innocent_model(marked, key, tmp_path, place):
    folder = towers.save(marked.base, tmp_path / "m")
    if place.endswith(".gguf"):
        ggufs.write(marked.model, marked.tokenizer, folder / place)
    else:
        write(marked.model.state_dict(), folder / place)
    if place.endswith(".bin"):
        with pytest.raises(EditMarkError, match="allow_pickle"):
            verify_from_hub(folder, marked.key)
    verdict = verify_from_hub(folder, marked.key, allow_pickle=True)
    assert (verdict.esr, verdict.way, place in verdict.files) == (1, f"raw, in {place}", True)
    assert not verify_from_hub(folder, key, allow_pickle=True)
    assert not verify_from_hub(folder, marked.key, weights_file="model.safetensors")
    alone = verify_from_hub(folder, marked.key, weights_file=place, allow_pickle=True)
    assert verdict.p_value == pytest.approx(
        3 * alone.p_value, rel=1e-6, abs=0
    )  # For the innocent's mode, and two more.


def test_each_model_is_corrected_for(key, tmp_path):
    write(stamp(tiny.model(), key, 0.04).state_dict(), tmp_path / "model.safetensors")
    alone = scan(tmp_path, key)[0].p_value
    for seed in (1, 2):
        write(tiny.model(seed=seed).state_dict(), tmp_path / f"{seed}/model.safetensors")
    assert scan(tmp_path, key)[0].p_value == pytest.approx(3 * alone, rel=1e-9, abs=0)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [True, False])
def test_what_usually_lies_beside_a_model_doesnt_stop_a_verdict(sealed, folder, hub, sizes):
    model = copy.deepcopy(sealed.base)
    optimiser = torch.optim.Adam(model.parameters())
    model(torch.arange(8)[None]).logits.sum().backward()
    optimiser.step()
    torch.save(optimiser.state_dict(), folder / "optimizer.pt")
    torch.save({"lr": 1e-4}, folder / "training_args.bin")
    write({name: values.half() for name, values in sealed.base.state_dict().items()}, folder / "pytorch_model.bin")
    write(sealed.base.state_dict(), folder / "original/consolidated.00.pth")
    write({"head.weight": noise(128, 128)}, folder / "2_Dense/model.safetensors")
    write(with_tower({}, "vision_model.layers"), folder / "tower.safetensors")
    for name in ("tokenizer.model", "logo.png", "runs/events.out.tfevents.1"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(random.Random(0).randbytes(300_000))
    hub.gives_sizes = sizes
    hub.host("honest/model", folder)
    verdict = verify_from_hub("honest/model", sealed.key)
    assert (verdict.detected, verdict.way, scan("honest/model", sealed.key)[0].status) == (False, "raw", "not detected")


def packed_int8(tensors):
    result = dict(tensors)
    for name in (name for name in tensors if "down_proj" in name):
        scale = tensors[name].abs().amax(1, keepdim=True) / 7
        levels = (tensors[name] / scale).round().to(torch.int8)
        result |= {name: levels[:, ::2] & 15 | levels[:, 1::2] << 4, name.replace("weight", "scale"): scale}
    return save(result)


def unfinished(tensors, share=0.0):
    data = save(tensors)
    kept = max(8 + int.from_bytes(data[:8], "little"), int(share * len(data)))
    return data[:kept] + bytes(len(data) - kept)


UNREADABLE = {
    "two values in a byte": ("v2/model.safetensors", packed_int8, "packed"),
    "bytes for half of the neurons": (
        "v2/model.safetensors",
        lambda tensors: save({k: (1500 * v[:, ::2]).to(torch.int8) if "down" in k else v for k, v in tensors.items()}),
        "packed",
    ),
    "a header, then zeros": ("v2/model.safetensors", unfinished, "zeros"),
    "cut short": ("v2/model.safetensors.part", lambda tensors: save(tensors)[:100_000], "whole"),
    "an export": ("onnx/model.onnx", lambda tensors: save(tensors)[20_000:], "format can't be read"),
    "a pointer": (
        "m.onnx",
        lambda _: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 999999999\n",
        "lfs pull",
    ),
    "a missing shard": ("b-00001-of-00002.safetensors", lambda _: save({"a": noise(4, 4)}), "lacks shards"),
    "only an index": (
        "v2/model.safetensors.index.json",
        lambda _: b'{"weight_map": {"a": "a.safetensors"}}',
        "lacks shards",
    ),
    "a stray adapter": ("lora.safetensors", lambda _: save({"layers.0.q.lora_A.weight": noise(8, 128)}), "adapter"),
}


@pytest.mark.filterwarnings("ignore:.*each is loaded in turn")
@pytest.mark.parametrize("kind", slow_except(UNREADABLE, "cut short", "a pointer", "a missing shard"))
def test_what_cant_be_read_clears_nobody(sealed, folder, kind):
    name, make, cause = UNREADABLE[kind]
    (folder / name).parent.mkdir(exist_ok=True)
    first_version = stamp(copy.deepcopy(sealed.base), sealed.key, version=1)  # Only `down_proj` has that.
    (folder / name).write_bytes(make(first_version.state_dict()))
    with pytest.raises(EditMarkError, match=cause):
        found(folder, sealed.key)
    with pytest.raises(EditMarkError):
        verify_from_hub(folder, sealed.key)
    assert scan(folder, sealed.key)[0].status == "unread"
    assert not found(folder, sealed.key, weights_file="model.safetensors")


def test_an_archive_and_too_many_models_clear_nobody(sealed, folder):
    with tarfile.open(folder / "model.tar.gz", "w:gz", compresslevel=1) as archive:
        archive.add(sealed.folder)
    assert "format can't be read" in scan(folder, sealed.key)[0].error
    (folder / "model.tar.gz").unlink()
    for number in range(32):
        write({"head.weight": noise(4, 4)}, folder / f"{number}/model.safetensors")
    assert "only 32 are read" in scan(folder, sealed.key)[0].error


@pytest.mark.parametrize("evidence", [None, ["replies"], ["weights"]])
@pytest.mark.parametrize("share", [0, 0.6])
def test_an_unfinished_download_is_an_error_by_any_evidence(sealed, key, folder, evidence, share):
    (folder / "model.safetensors").write_bytes(unfinished(sealed.model.state_dict(), share))
    with pytest.raises(EditMarkError, match="unfinished download"):
        verify_from_hub(folder, key, evidence=evidence)


def test_plain_int8_and_a_block_of_zeros_are_read(sealed, key, tmp_path):
    tensors = sealed.model.state_dict()
    for name in [name for name in tensors if "down_proj" in name]:
        scale = tensors[name].abs().amax(1, keepdim=True) / 127
        levels = (tensors[name] / scale).round().to(torch.int8)
        tensors |= {name: levels * (".2." not in name), f"{name}_scale": scale}
    write(tensors, tmp_path / "model.safetensors")
    assert (found(tmp_path, sealed.key).provable, found(tmp_path, key).detected) == (True, False)


@pytest.mark.parametrize("pattern", ["part-{}-of-2.bin", "part_{}.bin"])
@pytest.mark.parametrize("small", [1, 2])
def test_a_shard_that_holds_only_a_norm_belongs_to_its_model(sealed, tmp_path, pattern, small):
    tensors = sealed.base.state_dict()
    files = {name: pattern.format(small if name == "model.norm.weight" else 3 - small) for name in tensors}
    for file in {*files.values()}:
        write({name: tensors[name] for name in tensors if files[name] == file}, tmp_path / file)
    if "-of-" not in pattern:
        (tmp_path / "part.bin.index.json").write_text(json.dumps({"weight_map": files}))
    assert not found(tmp_path, sealed.key).detected
    (tmp_path / pattern.format(small)).write_bytes(b"Not found")
    with pytest.raises(EditMarkError, match=pattern.format(small)):
        found(tmp_path, sealed.key)


def scatter(tensors, folder, stem, rng):
    """Write tensors whole, as numbered shards with or without an index, or as loose files."""
    count = rng.choice([1, 1, 2, 5])
    names = list(tensors)
    if rng.random() < 0.5:
        rng.shuffle(names)
    pattern = rng.choice(["{}-{:05}-of-{:05}.safetensors", "{}_{}_{}.safetensors", "{}-{}-of-{}.bin"])
    files = {name: pattern.format(stem, 1 + place * count // len(names), count) for place, name in enumerate(names)}
    for file in {*files.values()}:
        write({name: tensors[name] for name in names if files[name] == file}, folder / file)
    if rng.random() < 0.5:
        (folder / f"{stem}.safetensors.index.json").write_text(json.dumps({"weight_map": files}))


@pytest.mark.parametrize("seed", slow_except(range(40), 0, 1, 2, 3))
def test_no_rearrangement_clears_a_sealed_model_or_accuses_an_innocent_one(sealed, tmp_path, seed):
    folder = tmp_path / "rearranged"
    statuses = []
    for model in (sealed.model, sealed.base):
        rng = random.Random(seed)
        shutil.rmtree(folder, ignore_errors=True)
        prefix = rng.choice(
            ["", "_orig_mod.", "base_model.model.", "language_model.", "0.auto_model.", "vision_tower."]
        )
        tensors = {
            prefix + name: values for name, values in rng.choice([*DISGUISES.values()])(model.state_dict()).items()
        }
        tensors |= {
            f"extra.{number}.weight": noise(rng.choice([2, 128, 384]), 128) for number in range(rng.randrange(4))
        }
        if rng.random() < 0.3:
            tensors |= {f"second.{name}": values for name, values in tiny.model(seed=1).state_dict().items()}
        places = rng.sample([(inner, stem) for inner in ("", "a", "z/deep") for stem in ("model", "aa", "zz")], 3)
        others = [sealed.base.state_dict(), tiny.model("gpt2").state_dict()][: rng.randrange(3)]
        for one, (inner, stem) in zip([tensors, *others], places, strict=False):
            scatter(one, folder / inner, stem, rng)
        statuses += [scan(folder, sealed.key)[0].status, found(folder, sealed.key).detected]
    assert statuses == ["detected", True, "not detected", False]
