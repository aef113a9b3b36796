"""Reading prompts, and text that a suspect wrote, as people and programs save them."""

import csv
import io
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import EditMarkError
from .files import PathLike
from .text import parse_json, read_text

if TYPE_CHECKING:
    pass


Texts = Iterable[Any] | PathLike

_PROMPTS = ("prompt", "instruction", "question", "request", "input")
_REPLIES = ("reply", "response", "completion", "output", "answer", "generated_text", "text", "content")
_FENCE = re.compile(r"\A```\w*\n(.*)\n```\Z", re.S)
_DEBRIS = re.compile(r"[\0\x1a\ufeff\u200b]|\x1b\[[\d;]*m")  # What saving and terminals leave.


def _clean(text: str) -> str:
    text = unicodedata.normalize("NFC", _DEBRIS.sub("", text)).replace("\u00a0", " ")
    return "\n".join(line.rstrip() for line in text.split("\n")).strip()


def _records(path: PathLike, what: str) -> list[Any] | str:
    """A table's rows or JSON's records, or else the text."""
    if "\n" in str(path) or len(str(path)) > 1000:
        raise EditMarkError(
            f"A string is taken as the path of a {what}. To give the words themselves, put them in a list."
        )
    text = _FENCE.sub(r"\1", _clean(read_text(path, what)))
    if Path(path).suffix.lower() in (".csv", ".tsv"):
        for title, delimiter in product(range(6), ",;\t|"):  # A title may stand above the header.
            with suppress(csv.Error):
                rows = csv.DictReader(io.StringIO(text.split("\n", title)[-1]), delimiter=delimiter)
                if {name.strip().lower() for name in rows.fieldnames or ()} & {*_PROMPTS, *_REPLIES}:
                    return list(rows)
        raise EditMarkError(f"Cannot tell which column of {path} to read. Head them 'prompt' and 'reply'.")
    with suppress(ValueError):
        if isinstance(found := parse_json(text), list | dict):
            return found if isinstance(found, list) else [found]
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line]
    records = []
    for number, line in lines if Path(path).suffix.lower() == ".jsonl" or text.startswith('{"') else ():
        try:
            records.append(parse_json(line))
        except ValueError:
            raise EditMarkError(f"Line {number} of the {what} {path} is not JSON. Mend or remove it.") from None
    return records or text


def _field(record: Mapping[Any, Any], names: tuple[str, ...]) -> str | None:
    named = {str(name).strip().lower(): value for name, value in record.items() if isinstance(value, str)}
    return next((named[name] for name in names if name in named), None)


def _listed(given: Texts, what: str) -> list[Any] | str:
    if isinstance(given, (str, os.PathLike)):
        return _records(given, f"{what} file")
    if not isinstance(given, Iterable):
        raise EditMarkError(f"`{what}` is a {type(given).__name__}. Give a list of strings, or a file.")
    return list(given)


def _exchanges(record: Any, asked: str = "") -> Iterator[tuple[str, str]]:
    """Each (prompt, reply). Of a conversation, only the assistant's turns are the suspect's."""
    if isinstance(record, str):
        yield "", record
    elif isinstance(record, Mapping) and isinstance(record.get("messages"), list):
        yield from _exchanges(record["messages"])
    elif isinstance(record, Mapping) and isinstance(inner := record.get("choices", record.get("message")), list | dict):
        yield from _exchanges(inner, _field(record, _PROMPTS) or asked)  # An API's whole response.
    elif isinstance(record, list):
        for turn in record:
            if isinstance(turn, Mapping) and turn.get("role", "assistant") != "assistant":
                asked = _field(turn, _REPLIES) or ""
            else:
                yield from _exchanges(turn, asked)
    elif isinstance(record, Mapping):
        yield _field(record, _PROMPTS) or asked, _field(record, _REPLIES) or ""


@dataclass(frozen=True, repr=False)
class Passage:
    """Text that a suspect wrote freely."""

    prompt: str
    text: str
    raw: bool = False  # Whether it goes straight on from the prompt, rather than replying to it in a chat.
    tokens: int = 0  # How many it cost, if the suspect says.
