import argparse
import base64
import bz2
import gzip
import io
import json
import lzma
import shutil
import tarfile
import zipfile
import zlib

import pytest
import torch
from safetensors.torch import save, save_file

from editmark_hf import issue_copies, verify_model
from editmark_hf.buyers import ledger
from editmark_hf.checkpoints.hub.listing import ModelFiles
from editmark_hf.publishing.leaks import LeakScanner
from editmark_hf.publishing.outgoing import Reason, sort_files
from tests.support import tiny, towers


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(data):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        (info := tarfile.TarInfo("backup/a")).size = len(data)
        archive.addfile(info, io.BytesIO(data))
    return file.getvalue()


OWN = tiny.model().state_dict()
DOWN = "model.layers.1.mlp.down_proj.weight"
BLOCK = {key: torch.randn_like(value) for key, value in OWN.items() if ".layers.0." in key}


def sorted_files(folder, include=()):
    save_file(OWN, folder / "model.safetensors")
    return sort_files(ModelFiles(folder), ["model.safetensors"], OWN, LeakScanner(None), include)


@pytest.mark.parametrize(
    ("files", "is_copy"),
    [
        ({"checkpoint-500/model.safetensors": {key: value + 1e-3 for key, value in OWN.items()}}, True),
        ({"w-1-of-2.safetensors": {"embed": torch.ones(9, 9)}, "w-2-of-2.safetensors": {"w2": OWN[DOWN]}}, True),
        ({"awq/model.safetensors": {f"{k[:-6]}qweight": v[..., ::8].int() for k, v in OWN.items()}}, True),
        ({"last.ckpt": {"epoch": 3, "state_dict": {"renamed": OWN[DOWN].half()}}}, True),
        ({"zero_optim_states.pt": {"groups": [torch.zeros(10**5)]}}, True),
        ({"model.tar.gz": bytes(10**6)}, True),
        ({"model.fp16.safetensors": b"", "model.safetensors.index.fp16.json": b""}, True),
        ({"coreml/m.mlpackage/weights/weight.bin": b""}, True),
        ({"weights.bak": save(OWN), "store/ab/cdef": zlib.compress(save(OWN), 1)}, True),
        ({"one.dat": OWN[DOWN].numpy().tobytes(), "w.txt": base64.encodebytes(save(OWN))}, True),
        ({"w.json": json.dumps(OWN[DOWN].tolist()).encode(), "a.png": b"\x89PNG" + save(OWN)}, True),
        ({"draft/model.safetensors": BLOCK | {"lm_head.weight": OWN["lm_head.weight"]}}, False),
        ({"medusa_head.pt": {"head": torch.ones(2000, 64)}}, False),
        ({"lora/adapter_model.safetensors": {f"{k[:-6]}lora_A.weight": v[:8] for k, v in OWN.items()}}, False),
        (
            {
                "examples.zip": zipped({"a.txt": b"An example"}),
                "a.png": b"\x89PNG" + bytes(10**6),
                "original/tokenizer.model": bytes(10**6),
            },
            False,
        ),
    ],
)
def test_a_copy_of_the_weights_is_told_from_a_part_of_the_model(files, is_copy, tmp_path):
    for name, content in files.items():
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, bytes):
            path.write_bytes(content)
        elif path.suffix == ".safetensors":
            save_file({key: value.contiguous().clone() for key, value in content.items()}, path)
        else:
            torch.save(content, path)
    assert sorted_files(tmp_path).kept == ([] if is_copy else sorted(files))


def pickled(data):
    torch.save({"notes": data.decode(), "w": torch.ones(3)}, file := io.BytesIO())
    return file.getvalue()


WRAPPERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zlib": zlib.compress,
    "tar": tarred,
    "zip": lambda data: zipped({"a": data}),
    "nested": lambda data: zipped({"a": tarred(gzip.compress(data))}),
    "zip after a picture": lambda data: b"\x89PNG" + zipped({"a": data}),
    "base64": lambda data: b"KEY=" + base64.b64encode(gzip.compress(data)),
    "pickle": pickled,
    "metadata": lambda data: save({"w": torch.ones(3)}, {"notes": data.decode()}),
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_any_key_is_found_however_it_is_wrapped(key, home, tmp_path, wrapper):
    data = key.save(tmp_path / "key").read_bytes()
    files = {"secret.dat": WRAPPERS[wrapper](data), "plain.dat": WRAPPERS[wrapper](b"An example. " * 30)}
    (folder := tmp_path / "m").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    result = sorted_files(folder, ["*"])
    assert (list(result.secrets), result.kept) == (["secret.dat"], ["plain.dat"])


def test_a_trainers_arguments_go_and_an_archive_of_hidden_files_stays(tmp_path):
    torch.save(argparse.Namespace(lr=1e-4), tmp_path / "training_args.bin")
    (tmp_path / "code.zip").write_bytes(zipped({"./train.py": b"", "./.env": b"PASSWORD=x"}))
    (tmp_path / "plain.zip").write_bytes(zipped({"./": b"", "./train.py": b""}))
    result = sorted_files(tmp_path)
    assert (result.kept, result.left) == (["plain.zip", "training_args.bin"], {"code.zip": Reason.HIDDEN})


@pytest.mark.parametrize(
    "make",
    [
        lambda: b"\x28\xb5\x2f\xfd zstd",
        lambda: gzip.compress(b"cut short" * 99)[:-9],
        lambda: gzip.compress(bytes(65 << 20), 1),
        lambda: zipped({str(number): b"" for number in range(10_001)}),
        lambda: zipped({"a": zipped({"a": zipped({"a": zipped({"a": zipped({"a": b"deep"})})})})}),
        lambda: b"text\n" * (13 << 20),
    ],
)
def test_what_cant_be_read_stays_behind_unless_it_is_named(tmp_path, make):
    (tmp_path / "a.dat").write_bytes(make())
    assert (sorted_files(tmp_path).left, sorted_files(tmp_path, ["a.dat"]).kept) == (
        {"a.dat": Reason.UNREADABLE},
        ["a.dat"],
    )


def test_one_rule_serves_every_command(sealed, run, hub, tmp_path):
    key = sealed.key
    source = shutil.copytree(sealed.folder, tmp_path / "source")
    (patch,) = issue_copies(sealed.model, sealed.tokenizer, key, ["Globex"], tmp_path / "p", questions=False).values()
    verify_model(sealed.model, sealed.tokenizer, key, evidence=["weights"]).save_report(source / "a.html")
    secrets = {
        "b.html": verify_model(sealed.model, sealed.tokenizer, key).save_report(tmp_path / "page").read_bytes(),
        "sales.csv": ledger.as_csv(key).encode(),
        "notes.gz": gzip.compress(sealed.result.key_path.read_bytes()),
        "questions.txt": key.questions()[0].prompt.encode(),
        "copy": patch.read_bytes(),
        "login.sh": b"export HF_TOKEN=hf_" + b"aB" * 17,
    }
    others = {
        ".env": b"PASSWORD=x",
        "weights.bak": save(sealed.base.state_dict()),
        "store/md5/ab": save(sealed.base.state_dict()),
        "data.zst": b"\x28\xb5\x2f\xfd",
        "editmark.json": b'{"format": "editmark-commitment"}',
    }
    card = b"# Ours\n\n<!-- editmark:start -->\nAn old commitment\n<!-- editmark:end -->\n"
    for name, data in (secrets | others | {"README.md": card, "named.7z": b"7z\xbc\xaf"}).items():
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).write_bytes(data)
    expected = {*towers.contents(sealed.folder), "README.md", "named.7z"}
    commands = {
        "a": ["export", "--buyer", "Globex"],
        "b": ["export", "--patch", patch],
        "c": ["embed", "-m", "Next", "--seed", 2],
    }
    for out, (command, *options) in commands.items():
        code, _, err = run(command, source, tmp_path / out, *options, "--include", "*.7z")
        written = towers.contents(tmp_path / out)
        assert (code, {*written}, written["README.md"]) == (0, expected, b"# Ours\n")
        assert all(name in err for name in secrets | others)

    push = ("push", source, "org/m", "--key", key.fingerprint, "--include", "*.7z")
    for name in sorted([*secrets, "a.html"]):
        code, _, err = run(*push)
        assert (code, f"{name} holds" in err, hub.requests) == (2, True, [])
        (source / name).unlink()
    assert run(*push, "--include", "absent")[0] == 2
    code, _, err = run(*push)
    assert (code, {*hub.repos["org/m"].files()}) == (0, {*expected, "editmark.json", ".gitattributes"})
    assert all(name in err for name in others if name != "editmark.json")
