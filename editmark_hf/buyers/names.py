"""Buyers' names: telling when two are the same, and refusing those that only look like another."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterable

from ..errors import EditMarkError, EditMarkWarning
from ..io import homoglyphs
from ..io.files import PathLike
from ..io.tables import PADDING, read_names

Buyers = Iterable[str] | PathLike

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


def identity(name: str) -> str:
    """What a buyer's answers derive from, for ever: the name without its case, spacing or Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return "".join(folded.translate(_INVISIBLE).split())


def require_same_spelling(first: str, second: str) -> None:
    if len({unicodedata.normalize("NFC", name.strip(PADDING)) for name in (first, second)}) > 1:
        raise EditMarkError(
            f"The buyers '{homoglyphs.shown(first)}' and '{homoglyphs.shown(second)}' differ only by case or spacing, "
            "and would get the same copy. Use the first spelling, or rename the second."
        )


def require_plain(name: str) -> None:
    """Each unseen character gives a name other answers, so they could be tried until one fits a suspect."""
    if needless := homoglyphs.needless(name):
        raise EditMarkError(
            f"The buyer '{homoglyphs.shown(name)}' holds {homoglyphs.described(needless[0])}, which can't be seen or "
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
