"""Buyers' names: telling when two are the same, and refusing those that only look like another."""

import re
import unicodedata
from collections.abc import Iterable

from ..errors import EditMarkError, warn
from ..io import homoglyphs
from ..io.files import PathLike

Buyers = Iterable[str] | PathLike

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))


def identity(name: str) -> str:
    """Return the name without its case, spacing or Unicode form. A buyer's answers derive from this, for ever."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return "".join(folded.translate(_INVISIBLE).split())


def require_same_spelling(first: str, second: str) -> None:
    """Refuse two different spellings of one identity."""
    if len({unicodedata.normalize("NFC", name.strip(PADDING)) for name in (first, second)}) > 1:
        raise EditMarkError(
            f"The buyers '{homoglyphs.reveal(first)}' and '{homoglyphs.reveal(second)}' differ only "
            "by case or spacing, "
            "and would get the same copy. Use the first spelling, or rename the second."
        )


def require_plain(name: str) -> None:
    """Refuse a name with invisible characters or homoglyphs.

    Each variant has other answers, and one might fit a suspect.
    """
    if needless := homoglyphs.suspicious_characters(name):
        raise EditMarkError(
            f"The buyer '{homoglyphs.reveal(name)}' holds "
            f"{homoglyphs.describe_character(needless[0])}, which can't be seen or "
            "passes for another character. Type the name again without it."
        )


def collect(names: Iterable[str], *, strict: bool) -> dict[str, str]:
    """Map identities to names, in order. With `strict`, two spellings of one name are an error, not a warning."""
    if not isinstance(names, Iterable):
        raise EditMarkError("The buyers must be a list of names, or a text, CSV or JSON file.")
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
        warn(f"Duplicate buyers count once: {listed}.")
    if not found:
        raise EditMarkError("The list of buyers is empty. Give at least one name.")
    return found


PADDING = " \0\ufeff\u200b\u200e\u200f"  # Copying and saving leave these around a name.
