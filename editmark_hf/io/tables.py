"""The one reader of users' lists, tables and texts: plain text, CSV, TSV, Markdown, JSON, JSON Lines and Parquet.

It turns a file into records, and knows nothing of what they mean. Its time grows in line with the file.
"""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

import regex

from ..errors import EditMarkError, first_line, warn
from .files import PathLike, require_no_stream, user_path
from .text import decode_file, fenced_block, parse_json, read_bytes

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 10  # How many rows may stand above a table's header.
_SURROUNDING_TEXT = 200  # Characters that may stand around a file's code block or table, such as "Here it is:".
DEBRIS = re.compile(r"[\0\x1a\ufeff]|\x1b\[[\d;]{0,20}m")  # Left by old tools, joined files and coloured terminals.
_JSON_START = re.compile(r'\s*(?:\{\s*["“]|\[\s*["“{\[])')
_SENTENCE = re.compile(r"[.?!…]$|(?<!\S)(?:\S+ +){4}")  # Unlike a heading, it ends in a stop or has over four words.
_UNQUOTED_LINE = re.compile(r'[^"\n]*(?=\n|\Z)')
_JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
_WRAPPERS = ("data", "row", "record", "item", "train")  # Keys under which a JSON object may hold its records.
_FORMULA = re.compile(r"^'*[=+\-@\t\r＝＋－＠]")

Rows = Iterator[tuple[int, list[str]]]
"""Each row of a table: the number of its first line, and its cells."""


@dataclass(frozen=True, repr=False)
class UserFile:
    """A file's contents."""

    text: str
    # JSON values, or a table's rows: dicts by heading, or lists of cells if it has no header. None for plain text.
    records: Iterable[Any] | None = None
    titles: Sequence[str] = ()  # The cells above a table's header.
    lacks_header: bool = False  # True for a table that has none of the wanted headings.


@lru_cache(maxsize=1024)
def heading(name: object) -> str:
    """Normalise a column's name or a JSON key, so that "Customer_Names" and "customer name" are the same."""
    return " ".join(re.split(r"[\s_-]+", str(name).strip(' \t*`"').casefold())).removesuffix("s").replace("iz", "is")


def by_heading(record: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a record with normalised keys. Of two that are then the same, the first counts."""
    fields: dict[str, Any] = {}
    for name, value in record.items():
        fields.setdefault(heading(name), value)
    return fields


def escape_formula(cell: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell.lstrip()) or _FORMULA.match(cell) else cell


def unescape_formula(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def without_bullet(line: str) -> str:
    """Remove the bullet, number or check box that starts an item of a list."""
    return re.sub(r"\A(?:[-*+•–]|\d{1,7}[.)])[ \t]+(?:\[[ xX]\] +)?(?=\S)", "", line)


def split_rows(text: str, delimiter: str, path: PathLike, *, strict: bool = True) -> Rows:
    """Split a text into rows of cells, and skip those that are empty or only a rule.

    A quote that doesn't enclose a whole cell is an error if `strict`, and otherwise stays as text. The csv module
    can't do that: it swallows the following rows. Its limit on a cell's size is also global to the process.
    """
    end = re.escape(delimiter)
    cell_pattern = regex.compile(rf'(?: *+"((?:[^"]++|"")*+)" *+(?=[{end}\n]|\Z)|([^{end}\n]*+))({end}?)')
    position = 0
    line = 1
    while position < len(text):
        start = position
        plain_line = _UNQUOTED_LINE.match(text, position)  # Most rows take this faster path.
        cells = [cell.strip() for cell in plain_line[0].split(delimiter)] if plain_line else []
        position = plain_line.end() if plain_line else position
        more = not plain_line
        while more:
            match = cell_pattern.match(text, position)
            quoted, plain, more = match.groups()
            if strict and quoted is None and plain.lstrip().startswith('"'):
                raise EditMarkError(
                    f"Line {line} of {path} has a quote that doesn't close its cell. Mend or remove it."
                )
            cells.append((plain if quoted is None else quoted.replace('""', '"')).strip())
            position = match.end()
        position += 1
        if "".join(cells).strip(" \t-:="):
            yield line, cells
        line += text.count("\n", start, position)


def _table_records(rows: Rows, header: list[str], delimiter: str, path: PathLike) -> Iterator[dict[str, str]]:
    """Yield the rows under a header as dicts, and refuse one whose cells can't be matched to the columns."""
    names = [heading(cell) for cell in header]
    columns: dict[str, int] = {}
    for index, name in enumerate(names):
        columns.setdefault(name, index)
    repeated_header = "\n".join(header).casefold()
    first_rows = list(islice(rows, 20))
    width = max(len(names), min((len(cells) for _, cells in first_rows), default=0))  # All may end in a delimiter.
    for line, cells in chain(first_rows, rows):
        if len(cells) > width or any(cells[len(names) :]):
            raise EditMarkError(
                f"Line {line} of {path} has more cells than its header. "
                f"Put quotes around a cell that holds {delimiter!r}."
            )
        if delimiter == "\t" and any("\t" in cell.partition("\n")[2] for cell in cells):
            warn(f"A quoted cell on line {line} of {path} takes in the next rows. If it shouldn't, remove its quote.")
        if "\n".join(cells).casefold() != repeated_header:
            yield {name: cells[index] if index < len(cells) else "" for name, index in columns.items()}


def _header_index(rows: Sequence[list[str]], headings: Collection[str], sniffed: bool) -> int | None:
    """Find the header: among the first rows, the widest that names a wanted column.

    If the file's name doesn't say that it is a table, the header must have several short cells, as the next row has.
    """
    found = []
    for index, (row, below) in enumerate(pairwise([*rows, []])):
        filled = [cell for cell in row if cell]
        is_header = len(filled) > 1 and len(below) > 1 and not any(map(_SENTENCE.search, filled))
        if (is_header or not sniffed) and any(heading(cell[:100]) in headings for cell in filled):
            found.append((-len(filled), index))
        if len(filled) > 1 and found:
            break
    return min(found)[1] if found else None


def _read_table(text: str, path: PathLike, headings: Collection[str], sniffed: bool) -> UserFile:
    """Read a table. One delimiter serves the whole file: of those that reveal a header, the one that splits most."""
    body = re.sub(r"\Asep=.(?=\n)", "", text)
    heads = {
        delimiter: [cells for _, cells in islice(split_rows(body, delimiter, path, strict=False), _TITLE_ROWS + 1)]
        for delimiter in ("\t,;|" if Path(path).suffix.lower() == ".tsv" else _DELIMITERS)
    }
    headers = {delimiter: _header_index(rows, headings, sniffed) for delimiter, rows in heads.items()}

    def fit(delimiter: str) -> tuple[int, int]:
        index = headers[delimiter]
        if index is None:
            return 0, sum(len(row) > 1 for row in heads[delimiter])
        return len(heads[delimiter][index]), 0

    delimiter = max(heads, key=fit)
    rows = split_rows(body, delimiter, path, strict=delimiter in ",;")  # Other formats are often written unquoted.
    if (index := headers[delimiter]) is None:
        return UserFile(text) if sniffed else UserFile(text, (cells for _, cells in rows), lacks_header=True)
    if sniffed:  # Prose that holds a small table is still prose.
        outside = sum(len(cells[0]) for _, cells in split_rows(body, delimiter, path, strict=False) if len(cells) == 1)
        if outside > max(_SURROUNDING_TEXT, len(body) // 3):
            return UserFile(text)
    titles = [cell for _, cells in islice(rows, index) for cell in cells if cell]
    return UserFile(text, _table_records(rows, next(rows)[1], delimiter, path), titles)


def _json_lines(text: str, name: str) -> Iterator[Any]:
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                yield parse_json(line)
        except ValueError:
            raise EditMarkError(f"Line {number} of the {name} is not JSON. Mend or remove it.") from None


def _unwrap(value: Any, headings: Collection[str]) -> list[Any]:
    """Return the records in a JSON document: an array, an object that wraps one, lists by column, or one record."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    fields = by_heading(value)
    lists = {name: items for name, items in fields.items() if isinstance(items, list) and items}
    is_conversation = any(isinstance(items[0], dict) and {"role", "from"} & {*items[0]} for items in lists.values())
    if is_conversation or any(isinstance(fields.get(name), str) for name in headings):
        return [value]
    for name, items in lists.items():
        if name in _WRAPPERS or len(lists) == 1:
            return items
    if len({len(items) for items in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [value]


def _read_json(text: str, name: str, headings: Collection[str], sniffed: bool) -> UserFile:
    """Read one JSON document or JSON Lines, whichever the file is called."""
    first, _, rest = text.strip().partition("\n")
    if rest:  # A whole value on the first line means JSON Lines. Then the file needn't be tried as one document.
        with suppress(ValueError):
            parse_json(first)
            return UserFile(text, _json_lines(text, name))
    with suppress(ValueError):
        return UserFile(text, _unwrap(parse_json(text), headings))
    if sniffed and not re.match(r'[\s\[]{0,40}\{\s*"|\s*\[\s*"', text):
        return UserFile(text)
    where = ""
    try:
        json.loads(text)
    except (ValueError, RecursionError) as error:
        where = f" from line {getattr(error, 'lineno', 1)} on"
    advice = ", or if it is plain text, start it with another line" if sniffed else ""
    raise EditMarkError(f"The {name} is not JSON{where}. It may be cut short. Mend it{advice}.")


def _parquet_rows(path: PathLike, name: str) -> Iterator[Any]:
    from pyarrow import ArrowException, parquet

    require_no_stream(user_path(path), "Save the Parquet data as a file.")
    try:
        with parquet.ParquetFile(user_path(path)) as file:
            for batch in file.iter_batches(batch_size=256):
                yield from batch.to_pylist()
    except (ArrowException, OSError) as error:
        raise EditMarkError(f"Cannot read the {name}: {first_line(error)}. Check the path and the file.") from None


def read_user_text(
    path: PathLike, what: str, *, encoding: str | None = None, guess: bool = True, limit: int = -1
) -> str:
    """Read a file as text, without what saving it has added. With a `limit` in bytes, only its first whole lines.

    `encoding` and `guess` are those of `decode_file`.
    """
    if "\n" in str(path) or len(str(path)) > 1000:
        raise EditMarkError(f"A string is taken as the path of a {what}. To give the words, put them in a list.")
    data = read_bytes(path, what, limit)
    text = decode_file(data, f"{what} {path}", encoding, guess=guess, cut=len(data) == limit)
    if len(data) == limit:
        text = text.rpartition("\n")[0] or text
    return DEBRIS.sub("", text)


def parse_user_text(text: str, path: PathLike, what: str, headings: Collection[str]) -> UserFile:
    """Find the records in a file's text. A table's header is a row that has one of the normalised `headings`."""
    suffix = Path(path).suffix.lower()
    block = fenced_block(text)
    if block and len(text) - len(block) < _SURROUNDING_TEXT:
        inner = parse_user_text(block, path, what, headings) if fenced_block(block) is None else UserFile(text)
        if inner.records is not None or (text.lstrip().startswith("```") and text.rstrip().endswith("```")):
            return inner
    if suffix in (".csv", ".tsv"):
        return _read_table(text, path, headings, sniffed=False)
    if text.strip() and (suffix in _JSON_SUFFIXES or _JSON_START.match(text)):
        return _read_json(text, f"{what} {path}", headings, sniffed=suffix not in _JSON_SUFFIXES)
    return _read_table(text, path, headings, sniffed=True)


def read_user_file(
    path: PathLike,
    what: str,
    headings: Collection[str],
    *,
    encoding: str | None = None,
    guess: bool = True,
    limit: int = -1,
) -> UserFile:
    """Read a file in any of the formats. `what` names it in messages. The keywords are those of `read_user_text`."""
    if Path(path).suffix.lower() == ".parquet":
        return UserFile("", _parquet_rows(path, f"{what} {path}"))
    text = read_user_text(path, what, encoding=encoding, guess=guess, limit=limit)
    try:
        return parse_user_text(text, path, what, headings)
    except EditMarkError:
        if limit < 0 or not os.path.isfile(user_path(path)) or os.path.getsize(user_path(path)) <= limit:
            raise
    return read_user_file(path, what, headings, encoding=encoding, guess=guess)  # One JSON document can't be cut.
