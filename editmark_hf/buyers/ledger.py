"""Who got which copy, and when: one small file per copy, beside the key in the store.

Each file appears whole or not at all and is never rewritten. So the ledger needs no lock, survives a kill, and two
machines' ledgers merge by copying.
"""

import csv
import io
import json
import os
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from functools import cache
from pathlib import Path

from ..errors import EditMarkError, warn
from ..io.files import write_file
from ..io.tables import escape_formula
from ..io.text import parse_json, read_text
from ..scheme.key import WatermarkKey
from ..scheme.store import home
from . import names
from .questions import BuyerQuestions
from .reading import read_names

FORMAT = "editmark-ledger"
VERSION = 1


@dataclass(frozen=True)
class Entry:
    buyer: str
    issued_at: str
    patch: str
    patch_sha256: str


def folder(key: WatermarkKey) -> Path:
    return home() / f"{key.fingerprint}.ledger"


def record(key: WatermarkKey, entry: Entry) -> None:
    """Add an entry, unless this patch has one."""
    text = json.dumps({"format": FORMAT, "version": VERSION, **asdict(entry)}, indent=2)
    with suppress(FileExistsError):
        write_file(folder(key) / f"{entry.patch_sha256[:32]}.json", text.encode() + b"\n", replace=False)


def _read(path: Path) -> Entry:
    with suppress(ValueError, KeyError, TypeError):
        stored = parse_json(read_text(path, "ledger entry"))
        if stored["format"] == FORMAT and stored["version"] > VERSION:
            raise EditMarkError(f"The ledger entry {path} comes from a newer release. Upgrade editmark_hf.")
        values = [stored[name] for name in Entry.__annotations__]
        if stored["format"] == FORMAT and all(isinstance(value, str) for value in values):
            return Entry(*values)
    raise EditMarkError(f"The ledger entry {path} is corrupt. Restore it, or delete it and issue that buyer again.")


def iter_entries(key: WatermarkKey, *, strict: bool = True) -> Iterator[Entry]:
    """Yield the entries in no order. Unless `strict`, one that can't be read gets a warning and no error."""
    for path in folder(key).glob("[!.]*.json"):
        try:
            yield _read(path)
        except EditMarkError as error:
            if strict:
                raise
            warn(str(error))


def entries(key: WatermarkKey) -> list[Entry]:
    """Return the entries, oldest first."""
    return sorted(iter_entries(key), key=lambda entry: (entry.issued_at, entry.buyer))


def issue_dates(key: WatermarkKey, wanted: Container[str] | None = None) -> dict[str, str]:
    """Return when each buyer's first copy was made, by identity. A damaged entry only gets a warning."""
    dates: dict[str, str] = {}
    for entry in iter_entries(key, strict=False):
        identity = names.identity(entry.buyer)
        if wanted is None or identity in wanted:
            dates[identity] = min(entry.issued_at, dates.get(identity, entry.issued_at))
    return dates


def read_buyers(
    key: WatermarkKey,
    buyers: names.Buyers,
    column: str | None = None,
    encoding: str | None = None,
    tracing: bool = False,
) -> Iterable[str]:
    """Return the names in a file of buyers, with the ledger to settle what is unclear. A list is returned as it is."""
    if not isinstance(buyers, str | os.PathLike):
        return buyers
    dates = cache(lambda: issue_dates(key))
    return read_names(buyers, column, encoding, lambda name: names.identity(name) in dates(), tracing)


def require_distinct_names(key: WatermarkKey, buyers: dict[str, str], patches: Path | None = None) -> None:
    """Refuse a new name that could pass for another. Whoever has an entry, or a file in `patches`, keeps theirs."""
    issued = {names.identity(entry.buyer): entry.buyer for entry in entries(key)}
    buyer_questions = BuyerQuestions(key)
    for identity, name in buyers.items():
        if identity in issued:
            names.require_same_spelling(issued[identity], name)
        elif not (patches and buyer_questions.patch_path(patches, identity).exists()):
            names.require_plain(name)


def as_csv(key: WatermarkKey) -> str:
    """Return the ledger as CSV. It starts with a byte-order mark, without which Excel garbles other scripts."""
    text = io.StringIO()
    rows = [list(Entry.__annotations__), *([escape_formula(cell) for cell in astuple(entry)] for entry in entries(key))]
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return "\ufeff" + text.getvalue()
