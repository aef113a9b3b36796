"""Telling a suspect's replies from the expected answers that may stand beside them, in records, tables and text."""

import json
import re
from collections.abc import Callable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..io.display import join_names
from ..io.files import PathLike
from ..io.records import assistant_text
from ..io.tables import heading, split_rows

_EXPECTED = (
    r"expect\w*|correct|gold\w*|reference|truth|target|secret|ideal|wanted|desired|true|right|solution|label"
    r"|key(['’]s)?"
)
_NOT_A_REPLY = re.compile(
    rf"\b({_EXPECTED}|id|at|by|to|time\w*|date|token|reason|format|type|status|code|length|name|url|header|context"
    r"|prompt|question|system|note|comment|match\w*|score|number|(?<!chat )index)s?\b"
)
# Normalised names, the surest first. An "output" or an "answer" is often the expected one, so any other goes before it.
_REPLY_NAMES = tuple(
    re.compile(pattern)
    for pattern in (
        r"^(repl(y|ie)|response|completion|generated text|generation|assistant)$",
        r"repl(y|ie)|respon|complet|generat|predict|actual|observed|received|\bgot\b|said|suspect|\w (answer|output)",
        r"^(message|choice|conversation|content|text)$",
        r"output|result",
        r"answer",
    )
)
HEADINGS = (
    "reply",
    "replie",
    "answer",
    "response",
    "output",
    "completion",
    "question",
    "prompt",
    "expected",
    "expected answer",
)
# Without words such as "solution", which a model may put before its own list.
_SURELY_EXPECTED = (
    r"(?:(?:expected|gold|reference|truth|secret|key(?:['’]s)?)(?:[ _-](?:answer|output|number|reply|response)s?)?"
    r"|(?:correct|right|true|target)[ _-]answers?)"
)
_LABEL = re.compile(rf"\b{_SURELY_EXPECTED}[*_\"' ]*[:=]\W*\d+(?:\W+\d+){{2}}", re.I)
_ANSWER_ABOVE_REPLY = re.compile(
    r"\banswer\W{0,3}:[^\n]{0,200}\n\W{0,9}(reply|response|actual|got|model)\W{0,3}:", re.I
)
_MAX_ROWS = 2000
_OWN_QUESTION = {"prompt", "answer", "low", "high"}  # The fields of one of the key's questions.


def _words(name: object) -> str:
    return heading(re.sub(r"(?<=[a-z])(?=[A-Z])|[.()]", " ", str(name)))


def is_expected(name: object) -> bool:
    """Say whether a column's or a field's name says that it holds the right answers."""
    return bool(re.search(rf"\b({_EXPECTED})\b", _words(name)))


def reply_field(record: Mapping[Any, Any], is_question: Callable[[str], bool]) -> Any:
    """Return the name of the field that holds the suspect's reply, or raise an error if that can't be told."""
    if record.keys() >= _OWN_QUESTION and not any(_REPLY_NAMES[0].search(_words(name)) for name in record):
        raise EditMarkError("holds the key's own answers, and no replies. Give only what the suspect said")
    possible = [
        name
        for name, value in record.items()
        if not _NOT_A_REPLY.search(_words(name))
        and not isinstance(value, int | float)
        and not (isinstance(value, str) and is_question(value))
    ]
    for pattern in _REPLY_NAMES:
        if named := [name for name in possible if pattern.search(_words(name))]:
            break
    else:
        named = [name for name in possible if _words(name) not in ("", "#", "no", "model")]
    if len(named) != 1:
        among = f" of {join_names([repr(str(name)[:40]) for name in named or record], 6)}"
        raise EditMarkError(f"doesn't say which{among} holds the suspect's replies. Head that column or field 'reply'")
    return named[0]


def reply_text(value: Any, is_question: Callable[[str], bool]) -> str:
    """Return the reply in a field's value: text, a list of numbers, chat messages, or an API's response."""
    if isinstance(value, str):
        return value
    if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
        return assistant_text(value)
    if isinstance(value, Mapping):
        try:
            return reply_text(value[reply_field(value, is_question)], is_question)
        except EditMarkError:
            if any(map(is_expected, value)):
                raise
    return json.dumps(value, ensure_ascii=False)


def _is_header_with_answers(line: str) -> bool:
    """Say whether a line is a table's header, with a column of expected answers beside questions or replies."""
    cells = [_words(cell) for cell in re.split(r"[|\t;,]| {2,}", line[:200]) if len(cell.split()) < 4]
    expected = [cell for cell in cells if re.search(rf"\b{_SURELY_EXPECTED}$", cell)]
    if expected:
        return any(cell in HEADINGS and cell not in expected for cell in cells)
    return "answer" in cells and any(_REPLY_NAMES[0].search(cell) for cell in cells)


def has_expected_answers(text: str, path: PathLike, is_list: Callable[[str], bool]) -> bool:
    """Say whether plain text has lists that are labelled as the right ones, or a table with two columns of lists."""
    labelled = chain(
        (text[label.start() : label.start() + 200] for label in _LABEL.finditer(text)),
        (lines[0] for lines in _ANSWER_ABOVE_REPLY.finditer(text)),
    )
    if any(map(is_list, islice(labelled, _MAX_ROWS))) or any(map(_is_header_with_answers, text.split("\n"))):
        return True
    for delimiter in "|\t,;" if Path(path).suffix.lower() == ".csv" else "|\t":
        rows = (cells for _, cells in split_rows(text, delimiter, path, strict=False) if len(cells) > 1)
        if sum(sum(map(is_list, cells)) > 1 for cells in islice(rows, _MAX_ROWS)) > 1:
            return True
    return False
