import os
import threading
import time

import pytest

from editmark_hf import EditMarkError, WatermarkKey, scan, verify, verify_text
from editmark_hf.io import text
from editmark_hf.suspects.pasted import PastedSuspect
from tests.support import tiny


@pytest.fixture
def pipe(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_PIPE_WAIT", 0.2)
    os.mkfifo(tmp_path / "pipe")
    return tmp_path / "pipe"


def test_a_pipe_that_nobody_writes_to_is_an_error(pipe, key):
    original = tiny.model(), tiny.tokenizer()
    for call in (
        lambda: WatermarkKey.load(pipe),
        lambda: scan(pipe, key),
        lambda: PastedSuspect(pipe, key.questions()),
        lambda: verify_text(pipe, key, original=original),
        lambda: verify(str, key, evidence=["prose"], original=original, transcript=pipe),
    ):
        with pytest.raises(EditMarkError, match=r"is a (named )?pipe"):
            call()


def test_a_slow_writer_is_waited_for(pipe):
    handle = os.open(pipe, os.O_RDWR)

    def write():
        time.sleep(0.5)
        os.write(handle, b"late")
        os.close(handle)

    threading.Thread(target=write).start()
    assert text.read_text(pipe, "file") == "late"


def test_an_endless_device(monkeypatch):
    monkeypatch.setattr(text, "_MAX_STREAM_BYTES", 1 << 20)
    with pytest.raises(EditMarkError, match="may never end"):
        text.read_text("/dev/zero", "file")
