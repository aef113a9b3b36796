"""Reading a file of buyers' names, as people and spreadsheets save it."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, islice

from ..errors import EditMarkError
from .files import PathLike

_FORMULA = re.compile(r"^'*[=+\-@\t\r＝＋－＠]")


def escape_formula(cell: str) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    return f"'{cell}" if _FORMULA.match(cell.lstrip()) or _FORMULA.match(cell) else cell


def _heading(cell: str) -> str:
    return " ".join(re.split(r"[\s_]+", cell.strip().casefold())).removesuffix("s").replace("iz", "is")


def _under_header(rows: Iterator[list[str]], wanted: tuple[str, ...], path: PathLike) -> list[str] | None:
    """The cells of the wanted column. The header is the last of the first rows to name it: a title may come first."""
    first = list(islice(rows, 3))
    for start in reversed(range(len(first))):
        headings = [_heading(cell) for cell in first[start]]
        place = next((headings.index(name) for name in wanted if name in headings), None)
        if place is None or any(sum(map(bool, title)) != 1 for title in first[:start]):
            continue
        cells = []
        for row in chain(first[start + 1 :], rows):
            if any(row[len(headings) :]):
                raise EditMarkError(f"A row of {path} has more cells than its header. Quote names that hold a comma.")
            if place < len(row) and _heading(cell := row[place]) != headings[place]:
                cells.append(cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell)
        return cells
    return None


def _table(text: str, path: PathLike, column: str | None) -> list[str]:
    from ..buyers.names import _HEADERS

    text = re.sub(r"\Asep=.\n", "", text)

    def rows(delimiter: str) -> Iterator[list[str]]:
        """Read afresh each time, since a million rows are too many to hold."""
        parsed = csv.reader(
            (line[0] for line in re.finditer(r".*\n|.+", text)), delimiter=delimiter, skipinitialspace=True
        )
        return ([cell.strip() for cell in row] for row in parsed if "".join(row).strip(" \t-:="))

    # First the delimiter that splits most rows.
    delimiters = sorted(",;\t|", key=lambda delimiter: -sum(len(row) > 1 for row in islice(rows(delimiter), 20)))
    for delimiter in delimiters:
        if (names := _under_header(rows(delimiter), (_heading(column),) if column else _HEADERS, path)) is not None:
            return names
    if not column and all(sum(map(bool, row)) == 1 for row in rows(delimiters[0])):
        return [cell for row in rows(delimiters[0]) for cell in row]
    raise EditMarkError(
        f"Cannot tell which column of {path} holds the buyers. Head it {column or 'buyer'!r}, or name it with `column`."
    )
