"""Opening one part of a key's seal: choosing it, recording that it is open, and writing its exhibit."""

import os
import secrets
from pathlib import Path

from ..errors import EditMarkError, warn
from ..io.files import PathLike, require_folder, user_path, write_file
from ..scheme import store
from ..scheme.exhibit import Exhibit, describe_part
from ..scheme.key import WatermarkKey, patterns_of
from ..scheme.opened_parts import open_part, openings
from ..scheme.patterns import FIRST_SEAL, PARTS

FIRST_SEAL_REMEDY = (
    "The seal's first version has no parts, so its exhibit opens all of it: whoever sees that can erase the seal from "
    "every copy. To go on all the same, give --first-seal."
)


def unopened_parts(key: WatermarkKey) -> list[int]:
    opened = openings(key)
    return [part for part in range(PARTS) if part not in opened]


def _require_seal_in_parts(key: WatermarkKey) -> None:
    """Refuse to spend a part if the key store lists releases, and none of them has a seal with parts."""
    notes = store.load_notes(key)
    if not notes or any(note.sealed and note.seal_version > 1 for note in notes):
        return
    other = "If a release from another machine has the present seal, name a part with --part."
    if store.is_sealed(key) is False:
        raise EditMarkError(f"No release of key {key.fingerprint} is sealed, so an exhibit would show nothing. {other}")
    raise EditMarkError(
        f"No recorded release of key {key.fingerprint} has a seal in parts. {FIRST_SEAL_REMEDY} {other}"
    )


def choose_part(key: WatermarkKey, part: int | None, first_seal: bool) -> int:
    """Return the part that the owner named, or else an unopened one at random."""
    if first_seal and part is not None:
        raise EditMarkError("The seal's first version has no parts. Give --first-seal or --part, and not both.")
    if first_seal:
        return FIRST_SEAL
    if part is not None:
        if not 0 <= part < PARTS:
            raise EditMarkError(f"There is no part {part}. Give a number from 0 to {PARTS - 1}, or leave out --part.")
        return part
    _require_seal_in_parts(key)
    if not (unopened := unopened_parts(key)):
        raise EditMarkError(
            f"All {PARTS} parts of key {key.fingerprint} are open. To write one's exhibit again, name it with --part."
        )
    return secrets.choice(unopened)


def warn_if_none_is_left(key: WatermarkKey, part: int) -> None:
    if part != FIRST_SEAL and not unopened_parts(key):
        warn("No part is left unopened, so this key's seal can prove no new case. Mark new releases with a new key.")


def write_exhibit(key: WatermarkKey, part: int, path: PathLike) -> Path:
    """Record that a part is open, and then write its exhibit to a new file."""
    target = user_path(path)
    taken = EditMarkError(f"{path} already exists, and is never written over. Name a new file.")
    if os.path.lexists(target):
        raise taken
    require_folder(target.parent)
    if part in openings(key):
        warn(f"This is {describe_part(part)} again. It counts only against weights from before it was first opened.")
    open_part(key, part)
    try:
        write_file(target, Exhibit.of(patterns_of(key), part).text().encode(), replace=False)
    except FileExistsError:
        raise taken from None
    warn_if_none_is_left(key, part)
    return target
