import subprocess
import sys

from editmark_hf.files import cache_folder
from editmark_hf.models import cache

HOLDER = """
from editmark_hf.models import cache
with cache.scratch() as room:
    (room / "weights").write_text("the only copy")
    print(room / "weights", flush=True)
    input()
"""


def test_scratch_is_kept_while_its_owner_lives_and_swept_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setenv("EDITMARK_CACHE", str(tmp_path / "cache"))
    with subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        held = tmp_path / holder.stdout.readline().decode().strip()
        with cache.scratch() as outer, cache.scratch():
            assert outer.is_dir()
            assert held.read_text() == "the only copy"
        holder.kill()
    assert held.exists()
    with cache.scratch():
        assert not held.exists()
    assert not list(cache_folder().iterdir())
