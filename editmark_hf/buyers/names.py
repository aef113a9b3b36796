"""Buyers' names: telling when two are the same, and refusing those that only look like another."""

import csv
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path

from ..errors import EditMarkError, EditMarkWarning
from ..io import homoglyphs
from ..io.files import PathLike
from ..io.tables import _heading, _table
from ..io.text import read_text

Buyers = Iterable[str] | PathLike

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


def identity(name: str) -> str:
    """What a buyer's answers derive from, for ever: the name without its case, spacing or Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return "".join(folded.translate(_INVISIBLE).split())


def require_same_spelling(first: str, second: str) -> None:
    if len({unicodedata.normalize("NFC", name.strip(PADDING)) for name in (first, second)}) > 1:
        raise EditMarkError(
            f"The buyers '{homoglyphs.reveal(first)}' and '{homoglyphs.reveal(second)}' differ only by case or spacing, "
            "and would get the same copy. Use the first spelling, or rename the second."
        )


def require_plain(name: str) -> None:
    """Each unseen character gives a name other answers, so they could be tried until one fits a suspect."""
    if needless := homoglyphs.suspicious_characters(name):
        raise EditMarkError(
            f"The buyer '{homoglyphs.reveal(name)}' holds {homoglyphs.describe_character(needless[0])}, which can't be seen or "
            "passes for another character. Type the name again without it."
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


_HEADERS = ("buyer", "buyer name", "licensee", "customer", "customer name", "name", "company", "client", "organisation")
PADDING = " \0\ufeff\u200b\u200e\u200f"  # Copying and saving leave these around a name.
_TITLE_WORDS = {"list", "of", "our", "all", "full", "legal", "for", "and", "contact"}
_ROW = re.compile(
    r"\S *\t[ \t]*\S|[^;]+;[^;]*;|[^|]+\|[^|]*\||,[^\s,]+,\S|[,;|] *[\w.+-]+@[\w-]+\.\w|@[\w.-]+\.\w+ *[,;|]"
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
