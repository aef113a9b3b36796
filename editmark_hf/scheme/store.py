"""The key store: a file for each key, and notes on the weights that it marked. It lies outside any cache."""

import json
import os
import re
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from platformdirs import user_data_path

from ..errors import EditMarkError
from ..io.files import PathLike, user_path, write_file
from .key import FORMAT, WatermarkKey

KeyLike = WatermarkKey | PathLike
_SUFFIX = ".key.json"


def home() -> Path:
    """Return the store's folder."""
    return user_path(os.environ.get("EDITMARK_HOME") or user_data_path("editmark", appauthor=False)).absolute()


def key_path(key: WatermarkKey) -> Path:
    return home() / f"{key.fingerprint}{_SUFFIX}"


def stored_paths(folder: Path | None = None) -> list[Path]:
    return sorted((folder or home()).glob(f"*{_SUFFIX}"))


def store_key(key: WatermarkKey) -> Path:
    """Make sure that the store holds `key`."""
    with suppress(OSError):  # Saving reports a folder that can't be made.
        home().mkdir(mode=0o700, parents=True, exist_ok=True)
    return key.save(key_path(key))


def require_no_secret(name: str) -> str:
    """Refuse a key's content in place of its path, since errors quote the path."""
    if (FORMAT in name and "{" in name) or re.fullmatch(r"[0-9a-f]{64}", name):
        raise EditMarkError("That is a key's content. Pass its path or fingerprint; see `editmark keys import`.")
    return name


def stored_keys() -> list[WatermarkKey]:
    """Return every key in the store that can be read."""
    keys = []
    for path in stored_paths():
        with suppress(EditMarkError):
            keys.append(WatermarkKey.load(path))
    return keys


def resolve_key(key: KeyLike) -> WatermarkKey:
    """Return a key, given the key itself, its path, or the start of a stored key's fingerprint."""
    if isinstance(key, WatermarkKey):
        return key
    if not isinstance(key, (str, os.PathLike)):
        raise EditMarkError(f"The key is of type {type(key).__name__}. Pass a WatermarkKey or its file's path.")
    name = require_no_secret(os.fspath(key))
    if re.fullmatch(r"[0-9a-f]{4,16}", name) and not os.path.exists(name):
        found = [path for path in stored_paths() if path.name.startswith(name)]
        if len(found) != 1:
            raise EditMarkError(f"{len(found)} stored keys start with {name}. See `editmark keys list`.")
        return WatermarkKey.load(found[0])
    return WatermarkKey.load(key)


@dataclass(frozen=True)
class MarkNote:
    """A note on one release: weights that a key was embedded in. No verdict rests on notes."""

    fingerprint: str
    layer: str
    digest: str  # Of the marked matrix.
    kl: float
    marked_at: str
    first_token_kl: float | None = None  # With it, `kl` is along a chat model's replies. Without, it is on text.
    release: str = ""
    sealed: bool | None = None  # None if the note doesn't say.
    checksum: str = ""  # Of all the weights.
    files: dict[str, str] = field(default_factory=dict, compare=False)  # The SHA-256 of each file of saved weights.
    sample: dict[str, str] = field(default_factory=dict, compare=False, repr=False)  # A few of the weights.

    @property
    def name(self) -> str:
        """The release's name. One that was given none goes by its digest."""
        return self.release or self.digest[:8]

    @property
    def weights_id(self) -> str:
        """What identifies its weights: the checksum of all of them, or without one the marked matrix's digest."""
        return self.checksum or self.digest


def note_path(mark: MarkNote) -> Path:
    return home() / f"{mark.fingerprint}.marks" / f"{mark.weights_id[:16]}.json"


def note_record(mark: MarkNote) -> dict[str, Any]:
    return {"version": 1, **asdict(mark)}


def parse_note(record: Any) -> MarkNote:
    """Return the note in a JSON object. Raise a TypeError if it holds none."""
    note = MarkNote(**{name: record[name] for name in MarkNote.__annotations__ if name in record})
    if not isinstance(note.files, dict) or not isinstance(note.sample, dict):
        raise TypeError("not a note")
    texts = [note.fingerprint, note.layer, note.digest, note.marked_at, note.release, note.checksum]
    texts += [*note.files.values(), *note.sample.values()]
    numbers = (note.kl, note.first_token_kl or 0, note.sealed or 0)
    if not all(isinstance(text, str) for text in texts) or not all(isinstance(kl, int | float) for kl in numbers):
        raise TypeError("not a note")
    return note


def save_note(mark: MarkNote) -> None:
    write_file(note_path(mark), json.dumps(note_record(mark), indent=2).encode())


def load_notes(key: WatermarkKey | None = None) -> list[MarkNote]:
    """Return the notes of one key, or of all keys, newest first."""
    marks = []
    for path in home().glob(f"{key.fingerprint if key else '*'}.marks/*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            marks.append(parse_note(json.loads(path.read_bytes())))
    return sorted(marks, key=lambda mark: mark.marked_at, reverse=True)
