"""Buyers' names: reading lists of them, and telling when two are the same."""

import csv
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

from ..errors import EditMarkError, EditMarkWarning
from ..files import PathLike, read_text

Buyers = Iterable[str] | PathLike

_HEADERS = ("buyer", "buyer name", "licensee", "customer", "customer name", "name", "company", "client", "organisation")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
_FORMULA = re.compile(r"^'*[=+\-@\t\r＝＋－＠]")


def identity(name: str) -> str:
    """What a buyer's answers derive from, for ever: the name without its case, spacing or Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return "".join(folded.translate(_INVISIBLE).split())


def defused(cell: str) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    return f"'{cell}" if _FORMULA.match(cell.lstrip()) or _FORMULA.match(cell) else cell


def _heading(cell: str) -> str:
    return " ".join(re.split(r"[\s_]+", cell.strip().casefold())).removesuffix("s").replace("iz", "is")


def _under_header(rows: list[list[str]], wanted: tuple[str, ...], path: PathLike) -> list[str] | None:
    """The cells of the wanted column. The header is the last of the first rows to name it: a title may come first."""
    for start in reversed(range(min(3, len(rows)))):
        headings, body = [_heading(cell) for cell in rows[start]], rows[start + 1 :]
        place = next((headings.index(name) for name in wanted if name in headings), None)
        if place is not None and all(sum(map(bool, title)) == 1 for title in rows[:start]):
            if any(any(row[len(headings) :]) for row in body):
                raise EditMarkError(f"A row of {path} has more cells than its header. Quote names that hold a comma.")
            cells = [row[place] for row in body if place < len(row) and _heading(row[place]) != headings[place]]
            return [cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell for cell in cells]
    return None


def _table(text: str, path: PathLike, column: str | None) -> list[str]:
    text = re.sub(r"\Asep=.\n", "", text)
    parses = (csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True) for delimiter in ",;\t|")
    tables = [[[cell.strip() for cell in row] for row in rows if "".join(row).strip()] for rows in parses]
    tables.sort(key=lambda rows: -sum(len(row) > 1 for row in rows[:20]))  # The delimiter that splits most rows.
    for rows in tables:
        if (names := _under_header(rows, (_heading(column),) if column else _HEADERS, path)) is not None:
            return names
    if not column and all(sum(map(bool, row)) == 1 for row in tables[0]):
        return [cell for row in tables[0] for cell in row]
    raise EditMarkError(
        f"Cannot tell which column of {path} holds the buyers. Head it {column or 'buyer'!r}, or name it with `column`."
    )


def read_names(path: PathLike, column: str | None = None, encoding: str | None = None) -> list[str]:
    """A .csv or .tsv file is a table. Any other has one name on each line."""
    text = read_text(path, "buyers file", encoding)
    if column or Path(path).suffix.lower() in (".csv", ".tsv"):
        try:
            return _table(text.rstrip("\x1a"), path, column)
        except csv.Error as error:
            raise EditMarkError(f"{path} is not valid CSV: {error}. Save it again.") from None
    return text.rstrip("\x1a").split("\n")


def require_same_spelling(first: str, second: str) -> None:
    if unicodedata.normalize("NFC", first) != unicodedata.normalize("NFC", second):
        raise EditMarkError(
            f"The buyers {first!r} and {second!r} differ only by case or spacing, and would get the same copy. "
            "Use the first spelling, or rename the second."
        )


def collect(buyers: Buyers, *, strict: bool) -> dict[str, str]:
    """Map identities to names, in order. With `strict`, two spellings of one name are an error, not a warning."""
    names = read_names(buyers) if isinstance(buyers, (str, os.PathLike)) else buyers
    if not isinstance(names, Iterable):
        raise EditMarkError("The buyers must be a list of names, or a text or CSV file.")
    found: dict[str, str] = {}
    repeated = []
    for given in names:
        if not isinstance(given, str) or re.search("[\ud800-\udfff]", given):
            raise EditMarkError(f"The buyer {given!r} is not valid text. Give each buyer's name as a string.")
        name = given.replace("\0", "").strip()  # Fixed-width exports pad with NUL.
        same = identity(name)
        if same in found:
            if strict:
                require_same_spelling(found[same], name)
            repeated.append(name)
        elif same:
            found[same] = name
    if repeated:
        listed = ", ".join(map(repr, repeated[:5]))
        warnings.warn(f"Duplicate buyers count once: {listed}.", EditMarkWarning, stacklevel=3)
    if not found:
        raise EditMarkError("The list of buyers is empty. Give at least one name.")
    return found
