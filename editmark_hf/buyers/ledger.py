"""Who got which copy, and when: one small file per copy, beside the key in the store.

Each file appears whole or not at all and is never rewritten. So the ledger needs no lock, survives a kill, and two
machines' ledgers merge by copying.
"""

import csv
import hashlib
import io
import json
import os
from collections.abc import Container, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from ..errors import EditMarkError, warn
from ..io.files import file_digests, user_path, write_file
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
    release: str = ""  # The name of the release that it was issued from, if the entry says.


def folder(key: WatermarkKey) -> Path:
    return home() / f"{key.fingerprint}.ledger"


def _entry_path(key: WatermarkKey, digest: str) -> Path:
    return folder(key) / f"{digest[:32]}.json"


def as_record(entry: Entry) -> dict[str, Any]:
    return {"format": FORMAT, "version": VERSION, **asdict(entry)}


def _write(path: Path, entry: Entry) -> bool:
    """Write an entry's file, and say whether it is new."""
    with suppress(FileExistsError):
        write_file(path, json.dumps(as_record(entry), indent=2).encode() + b"\n", replace=False)
        return True
    return False


def record(key: WatermarkKey, entry: Entry) -> None:
    """Add an entry, unless this patch has one. For a patch that has moved, a second file says where to."""
    path = _entry_path(key, entry.patch_sha256)
    if not _write(path, entry) and (first := _read(path)).patch != entry.patch:
        place = hashlib.sha256(os.fsencode(entry.patch)).hexdigest()[:8]
        _write(path.with_stem(f"{path.stem}-{place}"), replace(first, patch=entry.patch))


def entry_for(key: WatermarkKey, digest: str) -> Entry | None:
    """Return the entry of the patch with this SHA-256, if there is one."""
    return _read(path) if (path := _entry_path(key, digest)).exists() else None


def parse_entry(stored: Any, origin: str) -> Entry:
    """Check an entry's JSON. `origin` names it in errors."""
    with suppress(KeyError, TypeError):
        if stored["format"] == FORMAT and stored["version"] > VERSION:
            raise EditMarkError(f"{origin} comes from a newer release. Upgrade editmark_hf.")
        values = [{"release": "", **stored}[name] for name in Entry.__annotations__]
        if stored["format"] == FORMAT and all(isinstance(value, str) for value in values):
            return Entry(*values)
    raise EditMarkError(f"{origin} is corrupt. Restore it, or delete it and issue that buyer again.")


def _read(path: Path) -> Entry:
    stored = None
    with suppress(ValueError):
        stored = parse_json(read_text(path, "ledger entry"))
    return parse_entry(stored, f"The ledger entry {path}")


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
    """Return an entry for each patch, oldest first. For one that has moved, it is the entry of where it now is."""
    found: dict[tuple[str, str], Entry] = {}
    for entry in iter_entries(key):
        if (entry.patch_sha256, entry.buyer) not in found or os.path.isfile(entry.patch):
            found[entry.patch_sha256, entry.buyer] = entry
    return sorted(found.values(), key=lambda entry: (entry.issued_at, entry.buyer))


def _digest(path: Path) -> str:
    return file_digests(path.parent, [path.name])[path.name]


def issued_to(key: WatermarkKey, buyer: str, release: str | None) -> list[Entry]:
    """Return a buyer's entries, newest first: all, or those of one release."""
    issued = [entry for entry in reversed(entries(key)) if names.identity(entry.buyer) == names.identity(buyer)]
    if not issued:
        raise EditMarkError(f"The ledger has no buyer {buyer!r}. See `editmark ledger`, or issue a copy first.")
    if chosen := [entry for entry in issued if release in (None, entry.release)]:
        return chosen
    raise EditMarkError(f"{buyer!r} has no copy of the release {release!r}. See `editmark ledger`, or issue one first.")


def find_patch(key: WatermarkKey, entry: Entry, moved_to: Path | None) -> Path:
    """Return the file of an entry's patch, checked against its digest. It may have `moved_to` a folder."""
    path = Path(entry.patch)
    if moved_to:
        path = BuyerQuestions(key).patch_path(user_path(moved_to), names.identity(entry.buyer))
    if not os.path.isfile(path):
        raise EditMarkError(
            f"There is no patch at {path}. If the patches have moved, give their folder with --patches."
        )
    if _digest(path) != entry.patch_sha256:
        raise EditMarkError(
            f"{path} is not the patch that was issued to {entry.buyer!r}: its digest isn't the ledger's. "
            "Restore it, or move it away and issue that buyer again."
        )
    return path


def has_issued(key: WatermarkKey, patch: Path) -> bool:
    """Say whether the ledger has a patch of this file's name. Raise an error if it has, but with other content."""
    path = user_path(patch)
    digests = {entry.patch_sha256 for entry in iter_entries(key, strict=False) if Path(entry.patch).name == path.name}
    if digests and os.path.isfile(path) and _digest(path) not in digests:
        raise EditMarkError(
            f"{patch} is not the patch that was issued under that name: its digest isn't the ledger's. "
            "Restore it, or move it away and issue that buyer again."
        )
    return bool(digests)


def copies_by_buyer(key: WatermarkKey, wanted: Container[str] | None = None) -> dict[str, dict[str, str]]:
    """Return, by identity, when each buyer first got a copy of each release. A damaged entry only gets a warning."""
    copies: dict[str, dict[str, str]] = {}
    for entry in sorted(iter_entries(key, strict=False), key=lambda entry: entry.issued_at):
        identity = names.identity(entry.buyer)
        if wanted is None or identity in wanted:
            copies.setdefault(identity, {}).setdefault(entry.release, entry.issued_at)
    return copies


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
    copies = cache(lambda: copies_by_buyer(key))
    return read_names(buyers, column, encoding, lambda name: names.identity(name) in copies(), tracing)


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
