"""Reading buyers' names from a file. A name decides a copy's answers for ever, so nothing unclear passes in silence."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any

from ..errors import EditMarkError, warn
from ..io.display import join_names
from ..io.files import PathLike
from ..io.tables import by_heading, heading, read_user_file, unescape_formula, without_bullet
from .names import PADDING

# Normalised headings, the likeliest first. The first three leave no doubt about their column.
_COLUMNS = (
    "buyer",
    "buyer name",
    "licensee",
    "customer",
    "customer name",
    "name",
    "company",
    "company name",
    "client",
    "organisation",
)
_TITLE_WORDS = {"list", "of", "our", "all", "full", "legal", "for", "and", "contact"}
_TABLE_ROW = re.compile(r"\t|;.*;|\|.*\||,[^\s,]+,\S|[,;|] *[\w.+-]+@[\w-]+\.\w|@[\w.-]+\.\w+ *[,;|]")
_LEGAL_FORM = re.compile(
    r"(?i:inc|incorporated|ltd|limited|co|company|corp|corporation|gmbh|plc|llc|llp)\.?|[A-Z][A-Za-z.]{0,6}\.|[A-Z]{2,4}"
)
_QUOTED = re.compile(r'["“„](.*)["”“][,;]?')
_LONGEST_LINE = 1000

IsIssued = Callable[[str], bool]


def _is_title(line: str) -> bool:
    """Say whether a line is clearly a heading, such as "List of buyers, 2026", and no name."""
    words = {heading(word) for word in re.findall(r"[^\W\d_]+", line.replace("ies", "y"))} - _TITLE_WORDS
    numbered = re.search(r"(?<!\d)\d{1,3}(?!\d)", line)  # "Buyer 1" is a name, and "Buyers 2026" is none.
    return (bool(words) and words <= {*_COLUMNS} and not numbered) or bool(re.fullmatch(r"#+ .*|.*:|[-=_*\s]+", line))


def _several(line: str) -> list[str]:
    """Return the names in a line such as "Globex, Initech", or none if it has only one, as "Acme, Inc." has."""
    parts: list[str] = []
    for part in filter(str.strip, re.split(r"[,;](?=\s|$)|(?<=\D)[,;]", line)):
        if parts and _LEGAL_FORM.fullmatch(part.strip()):
            parts[-1] += f",{part}"
        else:
            parts.append(part.strip())
    return parts if len(parts) > 1 else []


def _from_lines(text: str, path: PathLike, is_issued: IsIssued, tracing: bool) -> list[str]:
    """Return the name on each line, without any bullet or quotes, unless a copy was issued under the whole line."""
    stripped = enumerate((line.strip().strip(PADDING) for line in text.split("\n")), 1)
    lines = [(number, line) for number, line in stripped if line and not re.fullmatch(r"```\w*", line)]
    titles = list(takewhile(lambda item: _is_title(item[1]), lines[:-1]))
    names = [line for _, line in titles if is_issued(line)]
    unclear = []
    for number, line in lines[len(titles) :]:
        name = without_bullet(line)
        quoted = _QUOTED.fullmatch(name)
        fault = None
        if len(line) > _LONGEST_LINE or _TABLE_ROW.search(name) or (quoted and re.search(r'"\s*[,;]\s*"', quoted[1])):
            fault = "looks like a whole row of a table. Put one name on each line, or save a CSV with a 'buyer' column."
        elif name.startswith(('"', "“")) and sum(map(name.count, '"“”')) % 2:
            fault = "has a quote that isn't closed. Mend or remove it."
        name = quoted[1].replace('""', '"') if quoted else name
        parts = [] if quoted or fault else _several(name)
        if (fault or parts or name != line) and is_issued(line):
            names.append(line)
        elif fault:
            raise EditMarkError(f"Line {number} of {path} {fault}")
        elif parts and tracing:  # Trying a name too many accuses nobody.
            names += parts if all(map(is_issued, parts)) else [name, *parts]
        else:
            names.append(name)
            unclear += [number] if parts else []
    if unclear:
        advice = "Put each buyer on a line of their own, or put quotes around a name that holds a comma."
        if len(lines) - len(titles) == 1:
            raise EditMarkError(f"Line {unclear[0]} of {path} may hold several buyers. {advice}")
        warn(f"Line {unclear[0]} of {path} may hold several buyers, and is taken as one name. {advice}")
    return names


def _choose_columns(
    rows: Sequence[Mapping[str, Any]], path: PathLike, wanted: Sequence[str], is_issued: IsIssued, tracing: bool
) -> list[str]:
    """Choose the buyers' column from a table's first rows. If several could be it, a trace tries them all."""
    columns = [name for name in wanted if any(name in row for row in rows)]
    if len(columns) < 2 or columns[0] in _COLUMNS[:3]:
        return columns[:1]
    if issued := [name for name in columns if any(is_issued(str(row.get(name))) for row in rows)]:
        columns = issued
    if len(columns) > 1 and not tracing:
        warn(
            f"The buyers are taken from the column {columns[0]!r} of {path}, not {columns[1]!r}. "
            "Head theirs 'buyer' to choose."
        )
    return columns if tracing else columns[:1]


def read_names(
    path: PathLike,
    column: str | None = None,
    encoding: str | None = None,
    is_issued: IsIssued = lambda name: False,
    tracing: bool = False,
) -> list[str]:
    """Return the buyers in a file: a name on each line, a table's column, or JSON.

    The encoding is never guessed, since a wrong letter makes another buyer. Where it is unclear which text is the name,
    `is_issued` decides. Failing that, a trace tries each reading, and issuing warns or refuses.
    """
    wanted = [heading(column)] if column else _COLUMNS
    file = read_user_file(path, "buyers file", wanted, encoding=encoding, guess=False)
    if file.records is None and not column:
        return _from_lines(file.text, path, is_issued, tracing)
    records = (by_heading(row) if isinstance(row, dict) else row for row in file.records or ())
    first_rows = list(islice(records, 1000))
    columns = _choose_columns([row for row in first_rows if isinstance(row, dict)], path, wanted, is_issued, tracing)
    no_column = EditMarkError(
        f"Cannot tell which column of {path} holds the buyers. Head it {column or 'buyer'!r}, or name it with `column`."
    )
    if not columns and (column or any(isinstance(row, dict) for row in first_rows)):
        raise no_column
    names = [title for title in file.titles if is_issued(title)]
    if tracing and Path(path).suffix.lower() not in (".csv", ".tsv"):  # A copy may be issued under a whole line.
        names += filter(is_issued, (line.strip() for line in file.text.split("\n") if re.search(r'[",;\t|]', line)))
    if skipped := [title for title in file.titles if title not in names and not _is_title(title)]:
        warn(f"The text above the header of {path} is taken as a title, and no buyer: {join_names(skipped, 3)}.")
    for number, row in enumerate(chain(first_rows, records), 1):
        if isinstance(row, dict):
            cells = [row[name] for name in columns if name in row] or [row]
        else:
            cells = row if isinstance(row, list) else [row]
        cells = [cell for cell in cells if cell not in (None, "")]
        if isinstance(row, list) and len(cells) > 1:
            raise no_column
        if not all(isinstance(cell, str | int) for cell in cells):
            raise EditMarkError(
                f"Entry {number} of {path} has no buyer's name. Give it as text, under {(columns or wanted)[0]!r}."
            )
        names += [unescape_formula(str(cell)).strip(PADDING) for cell in cells]
    return names
