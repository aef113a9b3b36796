"""JSON that has been through a chat window or a word processor."""

import json
import re
from contextlib import suppress
from typing import Any

_FENCED = re.compile(r"^[ \t]*(?:```|~~~)\w*[ \t]*\n\s*([\[{].*[\]}])\s*(?:```|~~~)[ \t]*$", re.S | re.M)
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]|\\.)*")|,(?=\s*[\]}])', re.S)
_CURLY_DELIMITER = re.compile(r"(?:(?<=[\[{,:])|^)\s*[“”„]|[“”](?=\s*[\]},:])")


def loose_json(text: str) -> Any:
    """Also takes a code fence, trailing commas, curly quotes and line breaks in a string. Raises ValueError."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    fenced = _FENCED.search(text)
    text = (fenced[1] if fenced else text).strip(" \t\n\0\x1a\ufeff")
    for quoted in (text, _CURLY_DELIMITER.sub('"', text).replace("\u00a0", " ")):
        with suppress(ValueError, RecursionError):
            return json.loads(_TRAILING_COMMA.sub(lambda match: match[1] or "", quoted), strict=False)
    raise ValueError("not JSON")  # With no cause attached: a JSON error keeps the whole text, which may be a key.
