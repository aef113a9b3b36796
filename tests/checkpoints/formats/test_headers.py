import json
import random
import struct
from contextlib import suppress

import gguf
import pytest
import torch
from safetensors.torch import save

from editmark_hf import EditMarkError, verify_from_hub
from editmark_hf.checkpoints.formats.reader import FileTensorReader
from editmark_hf.checkpoints.hub.listing import ModelFiles
from tests.support.marks import slow_except

KIND = gguf.GGMLQuantizationType.Q8_0
TENSORS = {f"blk.{block}.ffn_down.weight": torch.arange(256.0).reshape(4, 64).sin() + block for block in range(3)}


def _gguf(path):
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_token_list(["a", "bc"])
    writer.add_array("numbers", [1, 2])
    writer.add_custom_alignment(64)
    for name, values in TENSORS.items():
        writer.add_tensor(name, gguf.quantize(values.numpy(), KIND), raw_dtype=KIND)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path.read_bytes()


def _header(record):
    text = record if isinstance(record, bytes) else json.dumps(record).encode()
    return struct.pack("<Q", len(text)) + text + bytes(64)


def _fields(tensors, fields, rest=b""):
    return b"GGUF" + struct.pack("<IQQ", 3, tensors, fields) + rest + bytes(64)


@pytest.mark.parametrize("name", slow_except(["model.safetensors", "model.gguf"], "model.safetensors"))
def test_rows_are_those_that_were_written_and_damage_is_only_ever_our_error(name, key, tmp_path):
    path, rng, refused = tmp_path / name, random.Random(0), 0
    sound = _gguf(path) if name.endswith("gguf") else save(TENSORS)
    path.write_bytes(sound)
    for tensor, values in TENSORS.items():
        assert torch.allclose(
            FileTensorReader(ModelFiles(tmp_path), [name]).rows(tensor, 0, 1, 3), values[1:3], atol=0.02
        )
    extremes = [b"\0" * 8, b"\xff" * 8, b"\xff\xff\xff\x7f", b"\1", b"\x09", b"9", b"0", b"-", b"[", b'"', b"e"]
    for _ in range(400):
        data = bytearray(sound[: rng.choice([None] * 9 + [rng.randrange(len(sound))])])
        for _ in range(rng.randint(1, 2)):
            at, new = rng.randrange(340), rng.choice([*extremes, rng.randbytes(1), rng.randbytes(2)])
            data[at : at + len(new)] = new
        path.write_bytes(data)
        refused += 1
        with suppress(EditMarkError):
            assert not verify_from_hub(tmp_path, key, evidence=["weights"])
            refused -= 1
    assert 150 < refused < 400


@pytest.mark.parametrize(
    ("suffix", "data", "cause"),
    [
        ("safetensors", b"", "ends inside"),
        ("safetensors", b"version https://git-lfs", "over 16 MB"),
        ("safetensors", _header(b"[" * 100_000), "not that of"),
        ("safetensors", _header(b"[" + b"[]," * 1_100_000), "over 200,000"),
        ("safetensors", _header({"a": {"dtype": "F32", "shape": [1 << 39] * 2, "data_offsets": [0, 4]}}), "beyond"),
        ("safetensors", _header({"a": {"dtype": "F32", "shape": [-1, -1], "data_offsets": [0, 4]}}), "list of sizes"),
        ("safetensors", _header({"a": {"dtype": "F32", "shape": [2], "data_offsets": [0, 4]}}), "doesn't fill"),
        ("gguf", _fields(1 << 60, 0), "over 200,000"),
        ("gguf", _fields(0, 1 << 60), "over 4,096"),
        ("gguf", _fields(0, 1, struct.pack("<Q", 1 << 50)), "too long"),
        ("gguf", _fields(0, 1, struct.pack("<QIIQ", 0, 9, 8, 1 << 50)), "too long"),
        ("gguf", _fields(0, 1, struct.pack("<QIIQ", 0, 9, 9, 1)), "no known type"),
        ("gguf", _fields(1, 0, struct.pack("<QI", 0, 1 << 30)), "too many axes"),
    ],
    ids=range(13),
)
def test_hostile_headers_are_refused(suffix, data, cause, tmp_path):
    (tmp_path / f"m.{suffix}").write_bytes(data)
    with pytest.raises(EditMarkError, match=cause):
        FileTensorReader(ModelFiles(tmp_path), [f"m.{suffix}"])
