"""JSON that has been through a chat window or a word processor."""

import codecs
import io
import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from ..errors import EditMarkError
from .files import (
    PathLike,
)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _detect_encoding(head: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    # UTF-16 without a mark shows as NUL bytes on one side of each pair.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


@contextmanager
def open_text(path: PathLike, what: str, encoding: str | None = None) -> Iterator[TextIO]:
    """Open a user's text file, with any line endings. `what` names the file in errors."""
    try:
        with open(Path(path).expanduser(), "rb") as raw:
            # Peeking leaves the bytes in place, so a pipe can be read too.
            found = _detect_encoding(raw.peek(4096)[:4096])
            with io.TextIOWrapper(raw, encoding if encoding and found == "utf-8-sig" else found) as text:
                yield text
    except UnicodeError:
        raise EditMarkError(
            f"The {what} {path} is not {encoding or 'UTF-8 or UTF-16'} text. Save it as UTF-8."
        ) from None
    except LookupError:
        raise EditMarkError(f"There is no encoding named {encoding!r}. Try cp1252 or utf-8.") from None
    except OSError as error:
        raise EditMarkError(f"Cannot read the {what} {path}: {error.strerror}. Check the path.") from None


def read_text(path: PathLike, what: str, encoding: str | None = None) -> str:
    with open_text(path, what, encoding) as text:
        return text.read()


def decode_text(data: bytes) -> str:
    return data.decode(_detect_encoding(data[:4096]), errors="replace")


def read_stdin() -> str:
    return decode_text(sys.stdin.buffer.read(1 << 16))


_FENCED = re.compile(r"^[ \t]*(?:```|~~~)\w*[ \t]*\n\s*([\[{].*[\]}])\s*(?:```|~~~)[ \t]*$", re.S | re.M)
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]|\\.)*")|,(?=\s*[\]}])', re.S)
_CURLY_DELIMITER = re.compile(r"(?:(?<=[\[{,:])|^)\s*[“”„]|[“”](?=\s*[\]},:])")


def parse_json(text: str) -> Any:
    """Also takes a code fence, trailing commas, curly quotes and line breaks in a string. Raises ValueError."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    fenced = _FENCED.search(text)
    text = (fenced[1] if fenced else text).strip(" \t\n\0\x1a\ufeff")
    for quoted in (text, _CURLY_DELIMITER.sub('"', text).replace("\u00a0", " ")):
        with suppress(ValueError, RecursionError):
            return json.loads(_TRAILING_COMMA.sub(lambda match: match[1] or "", quoted), strict=False)
    raise ValueError("not JSON")  # With no cause attached: a JSON error keeps the whole text, which may be a key.
