"""Recognising our own reports, and writing one without replacing anything else."""

import os
import re
from contextlib import suppress
from pathlib import Path

from ..errors import EditMarkError
from .files import PathLike, require_folder, user_path, write_file
from .text import decode_text, read_bytes

_HEAD_BYTES = 4096
_PAGE = re.compile(r"\s*<!doctype html>.*?<title>(Watermark evidence|Watermark audit|Seal scan)</title>", re.I | re.S)
_LEDGER = re.compile(r'"?buyer"?,"?issued_at"?,"?patch"?,"?patch_sha256"?(,"?release"?)?\r?(\n|\Z)')
# What only a verdict holds, as a page, as that page's text, as JSON or a Python dict, and as the terminal shows it.
_VERDICT = re.compile(
    r"Watermark evidence\s*(</title>|The watermark was)|The key(['’]|&#39;)s answer\b|\bcheck_p_value\b"
    r"|\bQuestion\W+Carries\b|an innocent model would match this well|\b\d+\W+(message|check)\W+\d+ of \d+\b"
    r"|[─-]{10}\W{1,99}1\W+m[esag]*\W+(\d|no?)\b"  # Its table's first row, however narrow the terminal was.
)


def holds_verdict(text: str) -> bool:
    """Say whether a text holds one of our verdicts, in any form in which we write one."""
    return bool(_VERDICT.search(text))


def _is_replaceable(path: Path) -> bool:
    if os.path.isfile(path):
        with suppress(EditMarkError):
            head = decode_text(read_bytes(path, "file", _HEAD_BYTES))
            return not os.path.getsize(path) or bool(_PAGE.match(head) or _LEDGER.match(head))
    return not os.path.lexists(path)


def require_report_path(path: PathLike) -> None:
    """Check that a report could be written at a path, and would replace only an earlier report or an empty file."""
    target = user_path(path)
    require_folder(target.parent)
    if not _is_replaceable(target):
        raise EditMarkError(
            f"{path} already exists and is not an earlier report, so it is never written over. Choose another path."
        )


def write_report(path: PathLike, text: str, *, private: bool = True) -> Path:
    """Write a page or the ledger's CSV."""
    require_report_path(path)
    return write_file(path, text.encode(), private=private)
