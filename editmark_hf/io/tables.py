"""Reading a file of buyers' names, as people and spreadsheets save it."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path

from ..errors import EditMarkError
from .files import PathLike, read_text

_HEADERS = ("buyer", "buyer name", "licensee", "customer", "customer name", "name", "company", "client", "organisation")
_FORMULA = re.compile(r"^'*[=+\-@\t\r＝＋－＠]")
PADDING = " \0\ufeff\u200b\u200e\u200f"  # Copying and saving leave these around a name.
_TITLE_WORDS = {"list", "of", "our", "all", "full", "legal", "for", "and", "contact"}
_ROW = re.compile(
    r"\S *\t[ \t]*\S|[^;]+;[^;]*;|[^|]+\|[^|]*\||,[^\s,]+,\S|[,;|] *[\w.+-]+@[\w-]+\.\w|@[\w.-]+\.\w+ *[,;|]"
)


def defused(cell: str) -> str:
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


def _is_title(line: str) -> bool:
    words = {_heading(word) for word in re.findall(r"[^\W\d_]+", line.replace("ies", "y"))} - _TITLE_WORDS
    counted = re.search(r"(?<!\d)\d{1,3}(?!\d)", line)  # "Buyer 1" is a name, and "Buyers 2026" is none.
    headed = bool(words) and words <= {*_HEADERS} and not counted
    return headed or bool(re.fullmatch(r"#+ .*|.*:|[-=_*\s]+", line))


def _lines(text: str, path: PathLike, issued: Callable[[str], bool]) -> list[str]:
    """One name on each line, unless a header shows that a table was pasted."""
    numbered = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for (_, line), (_, below) in pairwise(numbered[:4]):
        for delimiter in (delimiter for delimiter in ",;\t|" if delimiter in line and delimiter in below):
            if {_heading(cell.strip(' "')) for cell in line.split(delimiter)} & {*_HEADERS}:
                return _table(text, path, None)
    while len(numbered) > 1 and _is_title(numbered[0][1]):
        del numbered[0]
    for number, line in numbered:
        if _ROW.search(line) and not issued(line):
            raise EditMarkError(
                f"Line {number} of {path} looks like a whole row of a table. "
                "Keep only the name, or save the table as CSV with that column headed 'buyer'."
            )
    return [line for _, line in numbered]


def read_names(
    path: PathLike,
    column: str | None = None,
    encoding: str | None = None,
    issued: Callable[[str], bool] = lambda line: False,
) -> list[str]:
    """A .csv or .tsv file is a table. Any other has one name on each line.

    A line under which a copy was `issued` is a name whatever it looks like, so that the copy keeps tracing.
    """
    text = read_text(path, "buyers file", encoding).rstrip("\x1a")
    text = re.sub(r"^```\w*[ \t]*$", "", text, flags=re.M)  # A code fence.
    table = column or Path(path).suffix.lower() in (".csv", ".tsv")
    try:
        names = [name.strip(PADDING) for name in (_table(text, path, column) if table else _lines(text, path, issued))]
    except csv.Error as error:
        raise EditMarkError(f"{path} is not valid CSV: {error}. Save it again.") from None
    passed_over = set() if table else {line.strip().strip(PADDING) for line in text.split("\n")} - {"", *names}
    return names + sorted(filter(issued, passed_over))
