"""Reading the prompts on which an owner wants the damage measured."""

import csv
import io
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..editor.retain_prompts import Request
from ..errors import EditMarkError
from ..io.files import PathLike, read_text
from ..io.text import loose_json
from ..modeling.prompts import Context

Prompts = Iterable[Any] | PathLike

_TITLE_ROWS = 10
_FORMS = 'Give its text, {"prompt": ..., "system": ...}, or a list of chat messages.'


def _json(text: str, where: str) -> Any:
    try:
        return loose_json(text)
    except ValueError:
        raise EditMarkError(f"{where} is not JSON. Mend it, or give a .txt file with a prompt on each line.") from None


def _table(text: str, path: Path) -> list[dict[str, str]]:
    """The header is the first row with a cell that says "prompt": titles may come before it."""
    for delimiter in "\t,;" if path.suffix.lower() == ".tsv" else ",;\t":
        with suppress(csv.Error):
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
            rows = [row for row in reader if "".join(row).strip()]
            folded = [[cell.strip().casefold() for cell in row] for row in rows]
            if header := next((row for row in folded[:_TITLE_ROWS] if "prompt" in row), None):
                body = [rows[i] for i in range(folded.index(header), len(rows)) if folded[i] != header]
                if any("".join(row[len(header) :]).strip() for row in body):
                    raise EditMarkError(f"A row of {path} has more cells than its header. Quote prompts with commas.")
                return [{"prompt": ""} | dict(zip(header, row, strict=False)) for row in body]
    raise EditMarkError(f"{path} is not a table with a column headed 'prompt'. Check its header and its quotes.")


def _records(path: Path) -> Any:
    # Old tools end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    text, suffix = read_text(path, "prompts file").rstrip("\x1a").replace("\0", ""), path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        return _table(text, path)
    if suffix == ".json":
        return _json(text, str(path))
    lines = text.split("\n")
    if suffix in (".jsonl", ".ndjson"):
        return [_json(line, f"Line {i} of {path}") for i, line in enumerate(lines, 1) if line.strip()]
    return lines


def _texts(record: Any) -> tuple[Any, Any]:
    """The prompt and the system prompt. Of a conversation, the user's first turn counts."""
    if isinstance(record, Mapping):
        if isinstance(record.get("prompt"), str):
            return record["prompt"], record.get("system")
        record = record.get("messages") or record.get("prompt")
    if isinstance(record, list) and all(isinstance(turn, Mapping) for turn in record):
        first = {str(turn.get("role")): turn.get("content") for turn in reversed(record)}
        return first.get("user"), first.get("system")
    return record, None


def read_prompts(source: Prompts, chat: bool) -> list[Request]:
    """Those with the same system prompt come together, to share it in a batch."""
    records = _records(Path(source)) if isinstance(source, (str, os.PathLike)) else source
    if isinstance(records, (Mapping, str)) or not isinstance(records, Iterable):
        raise EditMarkError("The prompts must be a list, or a text, JSON, JSON Lines or CSV file that holds one.")
    asked = []
    for number, record in enumerate(records, 1):
        prompt, system = _texts(record)
        if not isinstance(prompt, str) or not isinstance(system, str | None):
            raise EditMarkError(f"Prompt {number} has no text that can be asked. {_FORMS}")
        if re.search("[\ud800-\udfff]", f"{prompt}{system}"):
            raise EditMarkError(f"Prompt {number} is not valid Unicode. Mend or remove it.")
        if prompt.strip():
            asked.append((prompt.strip(), Context(chat, (system or "").strip() or None)))
    if not asked:
        raise EditMarkError("There are no prompts. Give at least one, or leave `prompts` out.")
    return sorted(asked, key=lambda request: request[1].system or "")
