import hashlib

import pytest
import torch

from editmark_hf import EditMarkError, verify_from_hub
from editmark_hf.checkpoints.loading import load
from editmark_hf.checkpoints.source import Source
from tests.support import ggufs


def test_parts_in_a_folder(marked, hub, tmp_path):
    ggufs.write(marked.model, marked.tokenizer, tmp_path / "m/F32/tiny.gguf", per_part=12)
    (tmp_path / "m/mmproj-f16.gguf").write_bytes(b"GGUF")
    first, _, last = sorted((tmp_path / "m/F32").iterdir())
    hub.host("thief/model", tmp_path / "m")
    verdict = verify_from_hub("thief/model", marked.key)
    assert (verdict.esr, len(verdict.files)) == (1, 3)
    assert verify_from_hub("thief/model", marked.key, gguf_file=f"F32/{first.name}").esr == 1
    assert verify_from_hub(last, marked.key).esr == 1
    last.unlink()
    with pytest.raises(EditMarkError, match="2 of its 3 parts"):
        verify_from_hub(first, marked.key)


def test_parts_that_are_only_bytes(marked, tmp_path):
    data = ggufs.write(marked.model, marked.tokenizer, tmp_path / "tiny.gguf").read_bytes()
    (tmp_path / "m").mkdir()
    for number, part in enumerate((data[:5000], data[5000:]), 1):
        (tmp_path / f"m/tiny.gguf.part{number}of2").write_bytes(part)
    assert verify_from_hub(tmp_path / "m", marked.key).esr == 1


def test_ollamas_blobs(marked, hub, tmp_path):
    blobs = tmp_path / "m/blobs"
    blobs.mkdir(parents=True)
    for data in (b"{{ .Prompt }}", ggufs.write(marked.model, marked.tokenizer, tmp_path / "tiny.gguf").read_bytes()):
        (blob := blobs / f"sha256-{hashlib.sha256(data).hexdigest()}").write_bytes(data)
    hub.host("thief/model", tmp_path / "m")
    assert [verify_from_hub(name, marked.key).esr for name in (blob, "thief/model")] == [1, 1]


def test_the_file_that_was_named_is_the_one_judged(marked, tmp_path, monkeypatch):
    ggufs.write(marked.model, marked.tokenizer, tmp_path / "model.gguf")
    innocent = ggufs.write(marked.base, marked.tokenizer, tmp_path / "m/model.gguf")
    monkeypatch.chdir(tmp_path)
    assert not verify_from_hub(innocent, marked.key).detected
    ggufs.write(marked.model, marked.tokenizer, tmp_path / "m/v2/model.gguf")
    with pytest.raises(EditMarkError, match="several GGUF files"):
        verify_from_hub(tmp_path / "m", marked.key)


def test_a_tensor_that_the_loader_skips_clears_nobody(marked, tmp_path):
    path = ggufs.write(
        marked.base, marked.tokenizer, tmp_path / "m.gguf", extra={"blk.1.ffn_down.scale": torch.ones(1)}
    )
    with pytest.raises(EditMarkError, match=r"didn't use: one in blk\.1"):
        verify_from_hub(path, marked.key)


@pytest.mark.parametrize("scaling", [{"extra": {"rope_freqs.weight": torch.arange(1.0, 9)}}, {"rope_factor": 4.0}])
def test_embed_refuses_to_drop_rope_scaling(marked, run, tmp_path, scaling):
    path = ggufs.write(marked.base, marked.tokenizer, tmp_path / "m.gguf", **scaling)
    code, _, err = run("embed", path, tmp_path / "out", "-m", "acme")
    assert (code, "RoPE scaling" in err, (tmp_path / "out").exists()) == (2, True, False)


def test_a_suspect_runs_with_its_rope_scaling_or_isnt_cleared(marked, tmp_path):
    factors = torch.arange(1.0, 9)
    path = ggufs.write(marked.base, marked.tokenizer, tmp_path / "a.gguf", extra={"rope_freqs.weight": factors})
    torch.testing.assert_close(
        load(Source(path)).model.model.rotary_emb.inv_freq, marked.base.model.rotary_emb.inv_freq / factors
    )
    assert not verify_from_hub(path, marked.key).detected
    with pytest.raises(EditMarkError, match="RoPE scaling"):
        verify_from_hub(ggufs.write(marked.base, marked.tokenizer, tmp_path / "b.gguf", rope_factor=4.0), marked.key)
