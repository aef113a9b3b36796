"""The key store's record of which parts of a seal are open, and the seal that a verdict may rest on.

Whoever has seen an opened part can erase it from a copy, or add it to an innocent model. So no later verdict counts it.
"""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..errors import EditMarkError
from ..io.files import timestamp, write_file
from . import store
from .exhibit import ALL_PARTS, Exhibit, parse_part, stored_part
from .key import WatermarkKey, opened_in_file, patterns_of
from .patterns import OwnerPatterns


@dataclass(frozen=True)
class Opening:
    """When a part was opened, and the SHA-256 of the weight files of any suspect that was examined just before."""

    part: int
    opened_at: str = ""  # Empty if that is no longer known.
    suspect_digests: frozenset[str] = field(default_factory=frozenset)

    def record(self) -> dict[str, Any]:
        digests = sorted(self.suspect_digests)
        return {"version": 1, "part": stored_part(self.part), "opened_at": self.opened_at, "suspect_digests": digests}

    @classmethod
    def parse(cls, record: Any) -> "Opening":
        """Return the opening in a JSON object. Raise a ValueError, KeyError or TypeError if it holds none."""
        digests = frozenset(map(str, record["suspect_digests"]))
        return cls(parse_part(record["part"]), str(record["opened_at"]), digests)


def _path(key: WatermarkKey, part: int) -> Path:
    return store.home() / f"{key.fingerprint}.opened" / f"{stored_part(part)}.json"


def openings(key: WatermarkKey) -> dict[int, Opening]:
    """Return the parts that the store or the key's own file says are open. A damaged record still counts."""
    found = {}
    for part in ALL_PARTS:
        path = _path(key, part)
        if os.path.lexists(path) or part in opened_in_file(key):
            found[part] = Opening(part)
            with suppress(OSError, ValueError, KeyError, TypeError):
                found[part] = replace(Opening.parse(json.loads(path.read_bytes())), part=part)
    return found


def save_opening(key: WatermarkKey, opening: Opening) -> None:
    """Record that a part is open. An earlier record of it stays, since only the first opening was of a secret."""
    store.store_key(key)
    with suppress(FileExistsError):
        write_file(_path(key, opening.part), json.dumps(opening.record(), indent=2).encode(), replace=False)


def open_part(key: WatermarkKey, part: int, suspect_files: Mapping[str, str] = {}, when: str = "") -> None:
    """Record that a part is being opened, by default now. Call this before its exhibit is written."""
    opening = openings(key).get(part) or Opening(part, when or timestamp(), frozenset(suspect_files.values()))
    try:
        save_opening(key, opening)
    except EditMarkError as error:
        raise EditMarkError(f"No part was opened, since the key store can't record that. {error}") from None


def counted_patterns(key: WatermarkKey | Exhibit) -> OwnerPatterns:
    """Return the seal that a verdict may rest on: a key's without its opened parts, or an exhibit's one part."""
    if isinstance(key, Exhibit):
        return key.patterns()
    return replace(patterns_of(key), left_out=frozenset(openings(key)))
