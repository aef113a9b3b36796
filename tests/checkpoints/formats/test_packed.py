import copy
import json
import math
import struct
from functools import cache

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from editmark_hf import EditMarkError, scan, verify_from_hub
from editmark_hf.checkpoints.formats.headers import SAFETENSORS_BYTES
from editmark_hf.checkpoints.formats.packed import gptq
from editmark_hf.checkpoints.formats.packed.base import unpack_bits
from editmark_hf.checkpoints.formats.reader import FileTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles
from editmark_hf.seal import sampling
from tests.support import packing, sealing, tiny
from tests.support.marks import slow_except

for library in ("auto_round", "compressed_tensors", "mlx"):  # They need a newer torch than our oldest.
    pytest.importorskip(library)

NAME = "model.layers.0.mlp.down_proj.weight"


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.linspace(0.01, 0.1, shape[-1])


def reader_of(folder, name="model.safetensors"):
    return FileTensorReader(ModelFiles(folder), [name])


def assert_same(reader, expected, name=NAME, index=0):
    """The libraries round to 16 bits, and we don't."""
    expected = (expected if expected.shape == reader.shapes[name][-2:] else expected.T).float()
    for start, stop in ((0, len(expected)), (0, 1), (37, 70), (len(expected) - 3, len(expected))):
        torch.testing.assert_close(reader.rows(name, index, start, stop), expected[start:stop], rtol=0.01, atol=1e-6)


@given(st.integers(1, 8), st.binary(min_size=4, max_size=48))
def test_bits_are_taken_from_the_lowest_on(bits, data):
    number = int.from_bytes(data, "little")
    expected = [number >> bits * place & 2**bits - 1 for place in range(8 * len(data) // bits)]
    assert unpack_bits(torch.tensor([list(data)], dtype=torch.uint8), bits)[0].tolist() == expected


@pytest.mark.parametrize("kind", packing.FORMATS | packing.VARIANTS)
def test_any_rows_are_what_the_library_dequantises(kind, tmp_path):
    stored, values = packing.pack({NAME: noise(96, 384)}, kind)
    reader = reader_of(packing.save(stored, kind, tmp_path))
    assert ([name for name in reader.shapes if "input" not in name], reader.weight_map().packed) == ([NAME], [])
    assert_same(reader, values[NAME])
    assert torch.cosine_similarity(values[NAME].flatten().float(), noise(96, 384).flatten(), 0) > 0.85


@pytest.mark.parametrize("kind", ["MXFP4 in blocks", "MLX", "bitsandbytes NF4"])
def test_stacked_experts(kind, tmp_path):
    stored, values = packing.pack({NAME: noise(3, 96, 128)}, kind)
    assert_same(reader_of(packing.save(stored, kind, tmp_path)), values[NAME][2], index=2)


@pytest.mark.parametrize("kind", ["GPTQ, desc_act", "bitsandbytes NF4", "compressed-tensors"])
def test_in_a_pickle(kind, tmp_path):
    stored, values = packing.pack({NAME: noise(96, 384)}, kind)
    torch.save({name: one.contiguous() for name, one in stored.items()}, tmp_path / "pytorch_model.bin")
    assert_same(reader_of(tmp_path, "pytorch_model.bin"), values[NAME])


def test_scattered_groups_that_are_read_run_by_run(tmp_path, monkeypatch):
    monkeypatch.setattr(gptq, "_LONGEST_SPAN_BYTES", 1)
    stored, values = packing.pack({NAME: noise(96, 384)}, "GPTQ, desc_act")
    assert_same(reader_of(packing.save(stored, "GPTQ, desc_act", tmp_path)), values[NAME])


def test_compressed_tensors_with_scattered_groups(tmp_path):
    """Its newest versions no longer write `weight_g_idx`, so the library's levels and scales are joined here."""
    stored, values = packing.pack({NAME: noise(96, 384)}, "compressed-tensors")
    scales = stored[f"{NAME}_scale"]
    groups = torch.arange(384, dtype=torch.int32) % 12
    reader = reader_of(packing.save(stored | {f"{NAME}_g_idx": groups}, "compressed-tensors", tmp_path))
    assert_same(reader, values[NAME] / scales.repeat_interleave(32, 1) * scales[:, groups])


def test_an_mlx_layer_with_bits_of_its_own(tmp_path):
    stored, values = packing.pack({NAME: noise(96, 384)}, "MLX, 8 bits")
    own = {NAME.removesuffix(".weight"): {"group_size": 32, "bits": 8}}
    assert_same(reader_of(packing.save(stored, "MLX", tmp_path, **own)), values[NAME])


@pytest.mark.parametrize("kind", slow_except(packing.FORMATS, "AWQ", "compressed-tensors"))
def test_the_seal_is_provable_and_its_source_is_cleared(kind, sealed, hub, tmp_path):
    for name, model in (("thief/copy", sealed.model), ("honest/model", sealed.base)):
        hub.host(name, packing.save_packed(model, kind, tmp_path / name[0]))
    rows = scan(list(hub.repos), sealed.key)
    assert [(row.repo, row.status, row.provable) for row in rows] == [
        ("thief/copy", "detected", True),
        ("honest/model", "not detected", False),
    ]
    assert verify_from_hub("thief/copy", sealed.key, evidence=["weights"]).provable
    assert not verify_from_hub(tmp_path / "h", sealed.key, evidence=["weights"], original=sealed.base)


def test_the_experts_of_gpt_oss(key, tmp_path):
    tensors = sealing.stamp(tiny.model("gpt_oss", intermediate_size=64), key).state_dict()
    tensors = {name: one.mT if name.endswith("_proj") else one for name, one in tensors.items()}
    stored, _ = packing.pack(tensors, "MXFP4 in blocks", only="experts.down_proj")
    stored = {name: one for name, one in stored.items() if "bias" not in name}
    assert "model.layers.0.mlp.experts.down_proj_blocks" in stored
    assert scan(packing.save(stored, "MXFP4 in blocks", tmp_path), key)[0].provable


def gemv(stored):
    return {name: one.T if "down_proj" in name else one for name, one in stored.items()}


def with_angles(stored):
    return stored | {name.replace("qzeros", "theta"): torch.ones(8) for name in stored if "qzeros" in name}


def in_tiles(stored):
    return {name: one + 1 if name.endswith("_format") else one for name, one in stored.items()}


def beyond_the_groups(stored):
    return {name: one + 999 if name.endswith("g_idx") else one for name, one in stored.items()}


# The format, a change to its config, a change to its tensors, and whether its seal still shows.
UNKNOWN = {
    "another method": ("GPTQ", {"quant_method": "new"}, dict, True),
    "another version": ("GPTQ", {"checkpoint_format": "gptq_v3"}, dict, True),
    "said to be GEMV": ("AWQ", {"version": "gemv"}, dict, True),
    "laid out as GEMV": ("AWQ", {}, gemv, False),
    "a further tensor": ("AWQ", {}, with_angles, True),
    "a rotation": ("compressed-tensors", {"transform_config": {"config_groups": {"R4": {}}}}, dict, True),
    "a GPU's tiles": ("bitsandbytes int8", {}, in_tiles, True),
    "wrong bits": ("MLX", {"bits": 8, "group_size": 32}, dict, False),
    "no bits": ("MLX", {"bits": None}, dict, False),
    "groups that don't exist": ("GPTQ", {}, beyond_the_groups, False),
}


@pytest.mark.parametrize("variant", UNKNOWN)
def test_an_unknown_variant_clears_nobody(variant, sealed, key, tmp_path):
    kind, config, change, shows = UNKNOWN[variant]
    model = sealing.stamp(copy.deepcopy(sealed.base), sealed.key, version=1)  # Only `down_proj` has that.
    folder = packing.save(change(packing.pack(model.state_dict(), kind)[0]), kind, tmp_path, **config)
    assert [scan(folder, one)[0].status for one in (key, sealed.key)] == ["unread", "detected" if shows else "unread"]
    with pytest.raises(EditMarkError, match="packed"):
        verify_from_hub(folder, key, evidence=["weights"])


@pytest.mark.parametrize(
    "state", [b"[", b"{}", b'{"shape": [96, 384], "blocksize": 0}', b'{"shape": 1, "blocksize": 1}']
)
def test_a_hostile_quant_state(state, tmp_path):
    stored, _ = packing.pack({NAME: noise(96, 384)}, "bitsandbytes NF4")
    stored[f"{NAME}.quant_state.bitsandbytes__nf4"] = torch.tensor(list(state), dtype=torch.uint8)
    assert reader_of(packing.save(stored, "bitsandbytes NF4", tmp_path)).weight_map().packed == [NAME]


def sparse_gptq(folder, hidden, neurons, group, desc_act):
    """Write 80 blocks in GPTQ, or with no `group` in bfloat16, as a file of holes that takes no room."""
    sizes = {"mlp.down_proj": (neurons, hidden), "mlp.gate_proj": (hidden, neurons), "mlp.up_proj": (hidden, neurons)}
    sizes |= {f"self_attn.{letter}_proj": (hidden, 1024 if letter in "kv" else hidden) for letter in "qkvo"}
    shapes = {"norm.weight": ("F16", [hidden])}
    for module, (inputs, outputs) in sizes.items():
        if group:
            shapes[f"{module}.g_idx"] = ("I32", [inputs])
            shapes[f"{module}.qweight"] = ("I32", [inputs // 8, outputs])
            shapes[f"{module}.qzeros"] = ("I32", [inputs // group, outputs // 8])
            shapes[f"{module}.scales"] = ("F16", [inputs // group, outputs])
        else:
            shapes[f"{module}.weight"] = ("BF16", [outputs, inputs])

    @cache
    def groups(inputs):
        order = torch.randperm(inputs, generator=torch.Generator().manual_seed(0)) if desc_act else torch.arange(inputs)
        return (order // group).int().numpy().tobytes()

    header = {}
    end = 0
    for block in range(80):
        for name, (kind, shape) in shapes.items():
            start = end
            end += SAFETENSORS_BYTES[kind] * math.prod(shape)
            header[f"layers.{block}.{name}"] = {"dtype": kind, "shape": shape, "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    with (folder / "model.safetensors").open("wb") as file:
        file.write(struct.pack("<Q", len(text)) + text)
        for name in (name for name in header if "g_idx" in name):
            file.seek(8 + len(text) + header[name]["data_offsets"][0])
            file.write(groups(*header[name]["shape"]))
        file.truncate(8 + len(text) + end)
    return folder


@pytest.mark.parametrize(
    ("hidden", "neurons", "group", "desc_act"),
    [
        (4096, 14336, 128, True),
        (8192, 28672, 128, True),
        (8192, 28672, 32, True),
        (16384, 53248, 32, False),
        (8192, 28672, 0, False),
    ],
)
def test_a_quick_read_of_a_large_model_stays_small(hidden, neurons, group, desc_act, tmp_path):
    reader = reader_of(sparse_gptq(tmp_path, hidden, neurons, group, desc_act))
    (samples,) = sampling.read_samples(reader, reader.weight_map(), sampling.QUICK_READ)
    (others,) = sampling.read_role_samples(reader, [*reader.role_map().stacks.values()], sampling.QUICK_ROLES_READ)
    assert reader.bytes_read < 32e6
    assert sum(sample.values.numel() for sample in samples) > 7e6
    assert sum(sample.values.numel() for sample in others) > (3e5 if desc_act and group == 32 else 1e6)
