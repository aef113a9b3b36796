"""Decoding text files however they were saved, and parsing JSON that has been through a chat window or an editor."""

import codecs
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from select import select
from typing import Any

from ..errors import EditMarkError, warn
from .files import PathLike, is_stream, user_path

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has its accented letters one or two at a time. Longer runs, or valid UTF-8, mean another encoding.
_NOT_CP1252 = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]|\xe2\x80|\A\xef\xbb\xbf")
_PIPE_WAIT = 5.0  # Seconds for a program to open a named pipe for writing.
_MAX_STREAM_BYTES = 256 << 20
_FENCE = re.compile(r"^[ \t]*(?:```|~~~)\w*[ \t]*$|(?<=[\]}])(?:```|~~~)[ \t]*$", re.M)
# A string is matched whole, closed or not, so that a comma inside it stays and no text is scanned twice.
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]|\\.)*"?)|,(?=\s*[\]}])', re.S)
_CURLY_DELIMITER = re.compile(r"(?:(?<=[\[{,:])|^)\s*[“”„]|[“”](?=\s*[\]},:])")


def _detect_encoding(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark shows as NUL bytes on one side of each pair.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and replace any invalid bytes."""
    return data.decode(_detect_encoding(data), errors="replace")


def _read_stream(path: Path, name: str, limit: int) -> bytes:
    """Read a pipe or a device. Opening a named pipe in the usual way would wait for ever for a writer."""
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        first = b""
        if not select([file], [], [], _PIPE_WAIT)[0]:
            with suppress(BlockingIOError):  # It has a writer, which is still at work.
                if not (first := os.read(file.fileno(), 1)):
                    raise EditMarkError(
                        f"The {name} is a named pipe, and nothing opened it to write in {_PIPE_WAIT:g} s. Give a file."
                    )
        os.set_blocking(file.fileno(), True)
        data = first + file.read((_MAX_STREAM_BYTES + 1 if limit < 0 else limit) - len(first))
    if limit < 0 and len(data) > _MAX_STREAM_BYTES:
        raise EditMarkError(f"The {name} gave over {_MAX_STREAM_BYTES >> 20} MB, and may never end. Give a file.")
    return data


def read_bytes(path: PathLike, what: str, limit: int = -1) -> bytes:
    """Read up to `limit` bytes of a user's file, which may be a pipe. `what` names the file in errors."""
    local = user_path(path)
    try:
        if is_stream(local) and os.name == "posix":
            return _read_stream(local, f"{what} {path}", limit)
        with open(local, "rb") as file:
            return file.read(limit)
    except OSError as error:
        raise EditMarkError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from None


def decode_file(data: bytes, name: str, encoding: str | None = None, *, guess: bool = False, cut: bool = False) -> str:
    """Decode a file's bytes, with any line endings. `name` stands for the file in messages.

    Args:
        encoding: The encoding to use, unless the file shows that it is UTF-16 or UTF-32.
        guess: Read Western text that isn't Unicode as cp1252, with a warning.
        cut: Whether the bytes may end in the middle of a character.
    """
    detected = _detect_encoding(data)
    try:
        chosen = encoding if encoding and detected == "utf-8-sig" else detected
        "a".encode(chosen)  # This refuses codecs that aren't for text, such as base64.
        decoder = codecs.getincrementaldecoder(chosen)()
        text = decoder.decode(data, final=not cut)
    except LookupError:
        raise EditMarkError(f"There is no encoding named {encoding!r}. Try cp1252 or utf-8.") from None
    except UnicodeError:
        if not guess or detected != "utf-8-sig" or _NOT_CP1252.search(data):
            raise EditMarkError(f"The {name} is not {encoding or 'UTF-8 or UTF-16'} text. Save it as UTF-8.") from None
        warn(f"The {name} is not UTF-8, so it is read as cp1252. If that is wrong, save it as UTF-8.")
        text = data.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: PathLike, what: str, limit: int = -1) -> str:
    """Read a Unicode text file, or its first `limit` bytes. `what` names the file in errors."""
    data = read_bytes(path, what, limit)
    return decode_file(data, f"{what} {path}", cut=len(data) == limit)


def fenced_block(text: str) -> str | None:
    """Return what lies between a text's first and last Markdown code fence, or None if it has no two."""
    fences = list(_FENCE.finditer(text))
    return text[fences[0].end() : fences[-1].start()].strip("\n") if len(fences) > 1 else None


def parse_json(text: str) -> Any:
    """Parse JSON that may have a code fence, trailing commas, curly quotes, or line breaks in a string.

    Raises a ValueError with no cause attached: json's own error keeps the whole text, which may be a key.
    """
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    text = (fenced_block(text) or text).strip(" \t\n\0\x1a\ufeff")
    for quoted in (text, _CURLY_DELIMITER.sub('"', text).replace("\u00a0", " ")):
        with suppress(ValueError, RecursionError):
            return json.loads(_TRAILING_COMMA.sub(lambda match: match[1] or "", quoted), strict=False)
    raise ValueError("not JSON")
