"""Who got which copy, and when: one small file per copy, beside the key in the store.

Each file appears whole or not at all and is never rewritten. So the ledger needs no lock, survives a kill, and two
machines' ledgers merge by copying.
"""

import csv
import io
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from pathlib import Path

from ..errors import EditMarkError, EditMarkWarning
from ..io.files import write_file
from ..io.tables import escape_formula
from ..io.text import parse_json, read_text
from ..scheme.key import WatermarkKey
from ..scheme.store import home
from . import names
from .questions import BuyerQuestions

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
    """In no order. Unless `strict`, an entry that can't be read gets a warning."""
    for path in folder(key).glob("[!.]*.json"):
        try:
            yield _read(path)
        except EditMarkError as error:
            if strict:
                raise
            warnings.warn(str(error), EditMarkWarning, stacklevel=2)


def entries(key: WatermarkKey) -> list[Entry]:
    return sorted(iter_entries(key), key=lambda entry: (entry.issued_at, entry.buyer))


def require_distinct_names(key: WatermarkKey, buyers: dict[str, str], patches: Path | None = None) -> None:
    """Refuse a new name that could pass for another. Whoever has an entry, or a file in `patches`, keeps theirs."""
    issued, code = {names.identity(entry.buyer): entry.buyer for entry in entries(key)}, BuyerQuestions(key)
    for same, name in buyers.items():
        if same in issued:
            names.require_same_spelling(issued[same], name)
        elif not (patches and code.patch_path(patches, same).exists()):
            names.require_plain(name)


def as_csv(key: WatermarkKey) -> str:
    """It starts with a byte-order mark, without which Excel garbles names in other scripts."""
    text = io.StringIO()
    rows = [list(Entry.__annotations__), *([escape_formula(cell) for cell in astuple(entry)] for entry in entries(key))]
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    return "\ufeff" + text.getvalue()
