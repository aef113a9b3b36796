import subprocess
import sys
import threading

import torch

from editmark_hf.io import cache
from editmark_hf.io.cache import cache_folder

HOLDER = """
from editmark_hf.io import cache
with cache.scratch_folder() as room:
    (room / "weights").write_text("the only copy")
    print(room / "weights", flush=True)
    input()
"""


def test_scratch_is_kept_while_its_owner_lives_and_swept_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        held = tmp_path / holder.stdout.readline().decode().strip()
        with cache.scratch_folder() as outer, cache.scratch_folder():
            assert outer.is_dir()
            assert held.read_text() == "the only copy"
        holder.kill()
    assert held.exists()
    with cache.scratch_folder():
        assert not held.exists()
    assert not list(cache_folder().iterdir())


def test_a_background_write_holds_nothing_up_and_is_done_when_the_block_ends(tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path))
    released, save = threading.Event(), cache.save_file
    monkeypatch.setattr(cache, "save_file", lambda *args: released.wait(30) and save(*args))
    with cache.writing_in_background():
        cache.put("entry", {"values": torch.arange(5)})
        assert cache.get("entry") is None
        released.set()
    assert cache.get("entry")["values"].tolist() == [0, 1, 2, 3, 4]


def test_a_changed_digit_in_a_json_entry_is_a_miss(tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path))
    name = cache.entry_name("scan", "acme/model", 1)
    cache.put_json(name, {"p_value": 0.125})
    assert (cache.get_json(name), cache.get_json(cache.entry_name("scan", "acme/model", 2))) == (
        {"p_value": 0.125},
        None,
    )
    (file,) = tmp_path.glob("scan-*")
    file.write_bytes(file.read_bytes().replace(b"0.125", b"0.000"))
    assert cache.get_json(name) is None
