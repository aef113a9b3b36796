import os

import pytest

from editmark_hf import EditMarkError, verify
from tests.support.tiny import oracle


@pytest.mark.parametrize(
    "content",
    [
        b"\x10\0\0\0\0\0\0\0{}weights",
        b"=== Reply 1 ===\n1, 2",
        b"<!doctype html><title>Mine</title>",
        b"buyer\nGlobex",
        b" ",
    ],
)
def test_only_an_earlier_report_or_an_empty_file_is_replaced(run, key, tmp_path, content):
    (path := tmp_path / "file").write_bytes(content)
    key_file = key.save(tmp_path / "key")
    for command in (
        ["verify", "absent", "--report"],
        ["trace", "absent", "--report"],
        ["scan", "absent", "--report"],
        ["audit", "absent", "--report"],
        ["ledger", "--csv"],
    ):
        code, _, err = run(*command, path, "--key", key_file)
        assert (code, "never written over" in err, path.read_bytes()) == (2, True, content)


def test_reports_replace_each_other(run, key, tmp_path):
    verdict, key_file = verify(oracle(key.questions()), key), key.save(tmp_path / "key")
    (path := tmp_path / "file").touch()
    for _ in range(2):
        verdict.save_report(path)
        assert verdict.save_report(path).read_text().startswith("<!doctype")
        assert [run("ledger", "--csv", path, "--key", key_file)[0] for _ in range(2)] == [0, 0]
    os.mkfifo(tmp_path / "pipe")
    for other in (tmp_path / "pipe", tmp_path, key_file):
        with pytest.raises(EditMarkError, match="never written over"):
            verdict.save_report(other)
